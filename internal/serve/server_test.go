package serve

import (
	"context"
	"net"
	"strings"
	"testing"

	"github.com/affix-oci/affix/internal/notice"
)

type listenerAt struct {
	net.Listener
	ip string
}

func (l listenerAt) Addr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(l.ip), Port: 5000} }

func TestOnlyALoopbackAddressGoesWithoutAWarning(t *testing.T) {
	for ip, wantsWarning := range map[string]bool{"127.0.0.1": false, "::1": false, "::": true, "0.0.0.0": true, "192.0.2.1": true} {
		said := ""
		(&Server{listener: listenerAt{ip: ip}}).WarnIfOpen(notice.To(context.Background(), func(n notice.Notice) { said += n.Message }))
		if strings.Contains(said, "can read everything") != wantsWarning {
			t.Errorf("%s: %q", ip, said)
		}
	}
}
