package transport

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/affix-oci/affix/internal/fault"
	"github.com/affix-oci/affix/internal/textfile"
)

// TLSFiles names the certificates for a registry, in PEM files.
type TLSFiles struct {
	CA, Cert, Key string
	Insecure      bool
}

// Config trusts the system's authorities, the named one, and those that the folders keep for host under certs.d.
func (f TLSFiles) Config(host string, folders []string) (*tls.Config, error) {
	if (f.Cert == "") != (f.Key == "") {
		return nil, fault.Usage.Errorf("a client certificate needs both its certificate file and its key file")
	}
	var authorities []string
	var pairs [][2]string
	if f.CA != "" {
		authorities = append(authorities, f.CA)
	}
	if f.Cert != "" {
		pairs = append(pairs, [2]string{f.Cert, f.Key})
	}
	for _, base := range folders {
		dir := filepath.Join(base, "certs.d", host)
		entries, _ := os.ReadDir(dir) // most hosts have none
		for _, entry := range entries {
			file := filepath.Join(dir, entry.Name())
			if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) {
				continue // a link that a removed package has left
			}
			if strings.HasSuffix(file, ".crt") {
				authorities = append(authorities, file)
			} else if name, ok := strings.CutSuffix(file, ".cert"); ok && f.Cert == "" {
				pairs = append(pairs, [2]string{file, name + ".key"})
			}
		}
	}
	config := &tls.Config{InsecureSkipVerify: f.Insecure, ClientSessionCache: tls.NewLRUClientSessionCache(0)}
	for _, file := range authorities {
		if err := trust(config, file); err != nil {
			return nil, fault.Usage.Errorf("certificate authority %s: %w", file, err)
		}
	}
	for _, pair := range pairs {
		cert, err := loadPair(pair[0], pair[1])
		if err != nil {
			return nil, fault.Usage.Errorf("client certificate %s: %w", pair[0], err)
		}
		config.Certificates = append(config.Certificates, cert)
	}
	return config, nil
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
