package rig

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// farConn makes a connection cost what it does over a distance. The whole round
// trip is put on what the server sends, which a client cannot tell from half each way.
type farConn struct {
	net.Conn
	roundTrip time.Duration
	connected time.Time // when the TCP handshake would have ended

	mu      sync.Mutex
	closed  bool
	packets chan packet
	broken  atomic.Bool
}

type packet struct {
	data []byte
	due  time.Time
}

// packetsInFlight stands for the TCP window: 16 MiB of TLS records.
const packetsInFlight = 1024

func far(conn net.Conn, roundTrip time.Duration) net.Conn {
	c := &farConn{Conn: conn, roundTrip: roundTrip, connected: time.Now().Add(roundTrip), packets: make(chan packet, packetsInFlight)}
	go c.deliver()
	return c
}

func (c *farConn) Read(p []byte) (int, error) {
	time.Sleep(time.Until(c.connected))
	return c.Conn.Read(p)
}

func (c *farConn) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || c.broken.Load() {
		return 0, net.ErrClosed
	}
	c.packets <- packet{bytes.Clone(p), time.Now().Add(c.roundTrip)}
	return len(p), nil
}

// Writes end later than their caller thinks, so its deadlines must not apply to them.
func (c *farConn) SetWriteDeadline(time.Time) error { return nil }
func (c *farConn) SetDeadline(t time.Time) error    { return c.SetReadDeadline(t) }

func (c *farConn) deliver() {
	defer c.Conn.Close()
	for p := range c.packets {
		time.Sleep(time.Until(p.due))
		if _, err := c.Conn.Write(p.data); err != nil {
			c.broken.Store(true)
		}
	}
}

// Close lets what is on its way arrive, unless the client has stopped reading.
func (c *farConn) Close() error {
	_ = c.Conn.SetWriteDeadline(time.Now().Add(c.roundTrip + time.Second))
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.closed {
		c.closed = true
		close(c.packets)
	}
	return nil
}
