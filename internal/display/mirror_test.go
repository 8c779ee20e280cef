package display

import (
	"strings"
	"testing"
	"time"

	"github.com/affix-oci/affix/internal/progress"
)

func TestTimeLeftWaitsForEnoughToGoBy(t *testing.T) {
	start := time.Now()
	for _, c := range []struct {
		done  int64
		after time.Duration
		want  string
	}{{1, 5 * time.Second, " -- left"}, {500, 5 * time.Second, " 15s left"}, {50, time.Minute, " 39m"}} {
		f := frame{overall: &overall{Count: progress.Count{Known: 200, Begun: 100}, start: start}}
		f.size, f.done = 1000, c.done
		if got := f.renderOverall(80, start.Add(c.after)); !strings.Contains(got, c.want) {
			t.Errorf("%d of 1000 bytes after %s: %q lacks %q", c.done, c.after, got, c.want)
		}
	}
}
