package connect

import (
	"maps"
	"net"
	"testing"
)

func TestParseResolve(t *testing.T) {
	got, err := parseResolve([]string{"a.test:443:127.0.0.1", "b.test:443:[::1]:5000"})
	if want := map[string]string{"a.test:443": "127.0.0.1:443", "b.test:443": "[::1]:5000"}; err != nil || !maps.Equal(got, want) {
		t.Fatal(got, err)
	}
}

func FuzzSettings(f *testing.F) {
	f.Add("a:1:127.0.0.1:2")
	f.Add("Name: value")
	f.Fuzz(func(t *testing.T, text string) {
		addresses, _ := parseResolve([]string{text})
		for _, address := range addresses {
			if host, _, err := net.SplitHostPort(address); err != nil || net.ParseIP(host) == nil {
				t.Fatal(address)
			}
		}
		header, _ := parseHeaders([]string{text})
		if len(header) > 2 {
			t.Fatal(header)
		}
	})
}
