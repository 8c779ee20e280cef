//go:build linux

package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"time"

	"github.com/affix-oci/affix/test/rig"
)

// link is the network between a program and its registries.
type link struct {
	// delay holds each request of a link that is not hosted.
	delay  time.Duration
	hosted bool
	// rate limits each connection, in bytes a second.
	rate int64
}

var (
	hosted = link{hosted: true}
	// near is plain HTTP/1.1, with no tokens and free connections.
	near = link{delay: 20 * time.Millisecond}
	// far is near with a limit on each connection, and local has neither delay nor limit.
	far   = near.at(25)
	local = link{}
)

func (l link) at(mibPerSecond int64) link {
	l.rate = mibPerSecond << 20
	return l
}

// site is a registry at the far end of a link.
type site struct {
	// host is where the program under test finds it.
	host string
	// direct is for seeding and checking: plain, near and not counted.
	direct *rig.Proxy

	front   *rig.Hosted // nil unless the link is hosted
	reset   func()
	traffic func() rig.Traffic
}

func (l link) start(s *scope, backend rig.Backend) *site {
	if l.hosted {
		h := rig.StartHosted(s, backend)
		h.SetRate(l.rate)
		return &site{host: h.Host, direct: h.Direct, front: h, reset: h.Reset, traffic: h.Traffic}
	}
	return l.before(s, rig.Start(s, backend))
}

// before puts a link that is not hosted in front of a registry that is running.
func (l link) before(s *scope, direct *rig.Proxy) *site {
	p := rig.Start(s, direct.Behind)
	p.Rate.Store(l.rate)
	return &site{host: p.Host, direct: direct, reset: func() { p.SetHabits(rig.Delay(l.delay, l.delay)) }, traffic: p.Traffic}
}

// environment fills a fresh home with the logins for the hosted sites, and tells regctl that the others have no TLS.
func environment(s *scope, home string, sites []*site) []string {
	var fronts []*rig.Hosted
	plain := map[string]map[string]string{}
	for _, site := range sites {
		if site.front != nil {
			fronts = append(fronts, site.front)
		} else {
			plain[site.host] = map[string]string{"tls": "disabled"}
		}
	}
	config, err := json.Marshal(map[string]map[string]map[string]string{"hosts": plain})
	rig.Must(s, err)
	file := filepath.Join(home, "regctl.json")
	rig.Must(s, os.WriteFile(file, config, 0o600))
	return append(rig.LogIn(s, home, fronts...), "PATH="+os.Getenv("PATH"), "REGCTL_CONFIG="+file)
}
