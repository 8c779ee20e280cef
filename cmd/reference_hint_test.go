package cmd

import (
	"net"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestANameOnDockerHubIsSuggestedWhenItsHostIsUnknown(t *testing.T) {
	cmd := &cobra.Command{}
	if err := cmd.ParseFlags([]string{"r.example/app:v1", "bitnami/nginx:1"}); err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]string{"bitnami": "did you mean docker.io/bitnami/nginx:1?", "r.example": fullReferenceHint} {
		if got := hintFor(cmd, &net.DNSError{Name: host, IsNotFound: true}); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", host, got, want)
		}
	}
}
