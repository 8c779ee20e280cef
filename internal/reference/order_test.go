package reference

import "testing"

func TestCompareTags(t *testing.T) {
	sorted := []string{"", "01", "1", "01a", "2", "10", "latest", "pr-9", "pr-10", "v1.2", "v1.2.0", "v1.10.0"}
	for i, a := range sorted {
		for _, b := range sorted[i+1:] {
			if CompareTags(a, b) >= 0 || CompareTags(b, a) <= 0 || CompareTags(a, a) != 0 {
				t.Errorf("%q does not come before %q", a, b)
			}
		}
	}
}
