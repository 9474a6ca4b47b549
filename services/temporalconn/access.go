// Package temporalconn connects the controller and the worker to a Temporal server.
package temporalconn

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"os"

	"github.com/pgvarve/varve/schemas"
)

// Access is what a server demands beside its address. The zero value suits the local cluster's.
type Access struct {
	Namespace string // Empty for schemas.Namespace.
	// TLS is implied by each field below, so that a key never travels in the clear.
	TLS               bool
	CAFile            string // Empty for the system's authorities.
	ServerName        string // Empty for the address's host.
	CertFile, KeyFile string
	APIKey            schemas.Secret
}

// Name returns the namespace.
func (a Access) Name() string { return cmp.Or(a.Namespace, schemas.Namespace) }

// tlsConfig returns nil for a plain connection.
func (a Access) tlsConfig() (*tls.Config, error) {
	if a == (Access{Namespace: a.Namespace}) {
		return nil, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: a.ServerName}
	if a.CAFile != "" {
		authorities, err := os.ReadFile(a.CAFile)
		if err != nil {
			return nil, schemas.Errorf(schemas.CodeInvalid, "cannot read --temporal-tls-ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, schemas.Errorf(schemas.CodeInvalid, "%s holds no certificate: give --temporal-tls-ca a PEM file", a.CAFile)
		}
	}
	if a.CertFile == "" && a.KeyFile == "" {
		return config, nil
	}
	// It is read for each connection, so a renewed certificate needs no restart.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return a.certificate() }
	_, err := a.certificate()
	return config, err
}

func (a Access) certificate() (*tls.Certificate, error) {
	if a.CertFile == "" || a.KeyFile == "" {
		return nil, schemas.Errorf(schemas.CodeInvalid, "a client certificate for Temporal needs both --temporal-tls-cert and --temporal-tls-key")
	}
	pair, err := tls.LoadX509KeyPair(a.CertFile, a.KeyFile)
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot use %s and %s as a client certificate for Temporal (%w): give a PEM certificate and its key", a.CertFile, a.KeyFile, err)
	}
	return &pair, nil
}
