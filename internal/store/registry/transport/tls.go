package transport

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/notice"
	"github.com/affix-oci/affix/internal/textfile"
)

// TLSFiles names the certificates for a registry, in PEM files.
type TLSFiles struct {
	CA, Cert, Key string
	Insecure      bool
}

// CertFolder is a folder that has a certs.d. A bad file in one that is only borrowed from another tool gets a warning, and no error.
type CertFolder struct {
	Path       string
	IsBorrowed bool
}

// Config trusts the system's authorities, the named one, and those that the folders keep for host.
func (f TLSFiles) Config(ctx context.Context, host string, folders []CertFolder) (*tls.Config, error) {
	if (f.Cert == "") != (f.Key == "") {
		return nil, fault.Usage.Errorf("a client certificate needs both its certificate file and its key file")
	}
	config := &tls.Config{InsecureSkipVerify: f.Insecure, ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	if err := f.addTo(config); err != nil {
		return nil, err
	}
	for _, folder := range folders {
		dir := filepath.Join(folder.Path, "certs.d", host)
		entries, _ := os.ReadDir(dir) // most hosts have none
		for _, entry := range entries {
			err := f.found(filepath.Join(dir, entry.Name())).addTo(config)
			if err != nil && !folder.IsBorrowed {
				return nil, err
			}
			if err != nil {
				notice.Warnf(ctx, "passing over the %v", err)
			}
		}
	}
	return config, nil
}

// found returns what a file in certs.d adds to f.
func (f TLSFiles) found(file string) TLSFiles {
	_, err := os.Stat(file)
	switch name, isCert := strings.CutSuffix(file, ".cert"); {
	case errors.Is(err, fs.ErrNotExist): // a link that a removed package has left
	case strings.HasSuffix(file, ".crt"):
		return TLSFiles{CA: file}
	case isCert && f.Cert == "":
		return TLSFiles{Cert: file, Key: name + ".key"}
	}
	return TLSFiles{}
}

func (f TLSFiles) addTo(config *tls.Config) error {
	if f.CA != "" {
		if err := trust(config, f.CA); err != nil {
			return fault.Usage.Errorf("certificate authority %s: %w", f.CA, err)
		}
	}
	if f.Cert != "" {
		cert, err := loadPair(f.Cert, f.Key)
		if err != nil {
			return fault.Usage.Errorf("client certificate %s: %w", f.Cert, err)
		}
		config.Certificates = append(config.Certificates, cert)
	}
	return nil
}

func trust(config *tls.Config, file string) (err error) {
	if config.RootCAs == nil {
		if config.RootCAs, err = x509.SystemCertPool(); err != nil {
			config.RootCAs = x509.NewCertPool()
		}
	}
	pem, err := readPEM(file)
	if err == nil && !config.RootCAs.AppendCertsFromPEM(pem) {
		return fmt.Errorf("the file contains no PEM certificate")
	}
	return err
}

func loadPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := readPEM(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := readPEM(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}

func readPEM(file string) ([]byte, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	return textfile.Decode(data)
}
