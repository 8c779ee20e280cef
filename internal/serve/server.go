package serve

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/store"
)

const (
	// DefaultStallTimeout leaves a client time to unpack one layer while another waits.
	DefaultStallTimeout = 2 * time.Minute
	// requestTimeout is how long a client may take to send a request, which is small.
	requestTimeout = 20 * time.Second
	// stopTimeout is how long the downloads under way may go on after a signal.
	stopTimeout    = 10 * time.Second
	maxHeaderBytes = 64 << 10
)

// Options say where and how to listen.
type Options struct {
	Addr string
	// CertFile and KeyFile turn TLS on. With ClientCAFile, each client needs a certificate that it has signed.
	CertFile, KeyFile, ClientCAFile string
	// StallTimeout is how long a client may send or take nothing.
	StallTimeout time.Duration
}

// Server is a port that is open.
type Server struct {
	listener net.Listener
	tls      *tls.Config
	stall    time.Duration
}

// Listen opens the port. Clients wait until Serve is called.
func Listen(opts Options) (*Server, error) {
	if _, port, err := net.SplitHostPort(opts.Addr); err != nil || port == "" {
		return nil, fault.Usage.Errorf("the address %q must be HOST:PORT, such as 127.0.0.1:5000, or :5000 for every interface", opts.Addr)
	}
	config, err := opts.tlsConfig()
	if err != nil {
		return nil, fault.Usage.Wrap(err)
	}
	listener, err := net.Listen("tcp", opts.Addr)
	if errors.As(err, new(*net.AddrError)) {
		return nil, fault.Usage.Wrap(err)
	}
	if err != nil {
		return nil, err
	}
	return &Server{listener, config, opts.StallTimeout}, nil
}

// tlsConfig returns nil for plain HTTP.
func (o Options) tlsConfig() (*tls.Config, error) {
	switch {
	case o.CertFile+o.KeyFile+o.ClientCAFile == "":
		return nil, nil
	case o.CertFile == "" || o.KeyFile == "":
		return nil, errors.New("TLS needs both --tls-cert and --tls-key")
	}
	certificate, err := tls.LoadX509KeyPair(o.CertFile, o.KeyFile)
	if err != nil {
		return nil, fmt.Errorf("read --tls-cert and --tls-key: %w", err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	if o.ClientCAFile == "" {
		return config, nil
	}
	authorities, err := os.ReadFile(o.ClientCAFile)
	if err != nil {
		return nil, fmt.Errorf("read --client-ca: %w", err)
	}
	config.ClientCAs, config.ClientAuth = x509.NewCertPool(), tls.RequireAndVerifyClientCert
	if !config.ClientCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("--client-ca %s holds no certificate in PEM format", o.ClientCAFile)
	}
	return config, nil
}

// Host returns the address and the port.
func (s *Server) Host() string { return s.listener.Addr().String() }

// URL returns Host with its scheme.
func (s *Server) URL() string {
	if s.tls != nil {
		return "https://" + s.Host()
	}
	return "http://" + s.Host()
}

// WarnIfOpen says who can read the content, unless that is only this machine.
func (s *Server) WarnIfOpen(ctx context.Context) {
	switch addr, _ := s.listener.Addr().(*net.TCPAddr); {
	case addr.IP.IsLoopback():
	case s.tls != nil && s.tls.ClientCAs != nil:
		notice.Infof(ctx, "whoever can reach %s with a certificate from --client-ca can read everything", s.Host())
	default:
		notice.Warnf(ctx, "whoever can reach %s can read everything; --client-ca asks each client for a certificate", s.Host())
	}
}

// Close closes a port that is not being served.
func (s *Server) Close() { _ = s.listener.Close() }

// Serve answers until ctx ends, and then lets the requests under way finish for a while.
func (s *Server) Serve(ctx context.Context, handler http.Handler) error {
	server := &http.Server{
		Handler: s.guard(handler), TLSConfig: s.tls, MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: min(requestTimeout, s.stall), WriteTimeout: s.stall, IdleTimeout: s.stall,
		BaseContext: func(net.Listener) context.Context { return context.WithoutCancel(ctx) },
		ErrorLog:    log.New(store.WriterFunc(logDebug), "", 0),
	}
	defer func() { _ = server.Close() }()
	failed := make(chan error, 1)
	go func() {
		if s.tls != nil {
			failed <- server.ServeTLS(s.listener, "", "")
		} else {
			failed <- server.Serve(s.listener)
		}
	}()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	if server.Shutdown(grace) != nil {
		notice.Warnf(ctx, "cutting off the downloads that have not finished within %s", stopTimeout)
	}
	return nil
}

func logDebug(line []byte) (int, error) {
	logrus.Debug(strings.TrimSpace(string(line)))
	return len(line), nil
}

// guard logs each request, and lets its answer take any time as long as the client goes on reading.
func (s *Server) guard(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		guarded := &stallGuard{ResponseWriter: w, controller: http.NewResponseController(w), timeout: s.stall, status: http.StatusOK}
		handler.ServeHTTP(guarded, req)
		logrus.Debugf("%s %s %s: %d", req.RemoteAddr, req.Method, req.URL.RequestURI(), guarded.status)
	})
}

type stallGuard struct {
	http.ResponseWriter
	controller *http.ResponseController
	timeout    time.Duration
	status     int
}

func (w *stallGuard) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *stallGuard) Write(p []byte) (int, error) {
	if err := w.renew(); err != nil {
		return 0, err
	}
	return w.ResponseWriter.Write(p)
}

func (w *stallGuard) renew() error { return w.controller.SetWriteDeadline(time.Now().Add(w.timeout)) }

// pieceSize is how much a client has to take within the time-out.
const pieceSize = 512 << 10

// ReadFrom passes a file on in pieces. net/http finds a file only right below one limit.
func (w *stallGuard) ReadFrom(r io.Reader) (sent int64, err error) {
	left := int64(math.MaxInt64)
	if part, isPart := r.(*io.LimitedReader); isPart {
		r, left = part.R, part.N
	}
	for sent < left && err == nil {
		var n int64
		if err = w.renew(); err == nil {
			n, err = io.CopyN(w.ResponseWriter, r, min(pieceSize, left-sent))
		}
		sent += n
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return sent, err
}
