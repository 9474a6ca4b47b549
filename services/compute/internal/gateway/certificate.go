package gateway

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"path/filepath"
	"time"

	"github.com/pgvarve/varve/services/durable"
)

const (
	certificateFile = "gateway.crt"
	keyFile         = "gateway.key"
	validYears      = 10
)

// OwnCertificate returns the self-signed certificate in dir. It makes one if there is none
// that is good for host, so a client that trusts the file goes on trusting a restarted agent.
func OwnCertificate(dir, host string) (tls.Certificate, error) {
	certificatePath, keyPath := filepath.Join(dir, certificateFile), filepath.Join(dir, keyFile)
	kept, err := tls.LoadX509KeyPair(certificatePath, keyPath)
	if err == nil && kept.Leaf.VerifyHostname(host) == nil && time.Until(kept.Leaf.NotAfter) > 0 {
		return kept, nil
	}
	certificate, key, err := selfSign(host)
	if err == nil {
		err = durable.WriteFile(keyPath, key, 0o600)
	}
	if err == nil {
		err = durable.WriteFile(certificatePath, certificate, 0o644)
	}
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(certificate, key)
}

// selfSign returns a certificate and its key, in PEM.
func selfSign(host string) (certificate, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{
		Subject:   pkix.Name{CommonName: "Varve gateway"},
		NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(validYears, 0, 0),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames:    []string{host},
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses, template.DNSNames = []net.IP{ip}, nil
	}
	if certificate, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private); err != nil {
		return nil, nil, err
	}
	key, err = x509.MarshalPKCS8PrivateKey(private)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), err
}
