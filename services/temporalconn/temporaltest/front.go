// Package temporaltest puts TLS and an API key in front of a Temporal server, on loopback, for a test.
package temporaltest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/pgvarve/varve/services/temporalconn"
)

// Front serves until the test ends. It passes a call on to backend only if that comes with
// the client certificate and the key of the Access that it returns.
func Front(t *testing.T, backend string) (address string, access temporalconn.Access) {
	t.Helper()
	access = temporalconn.Access{ServerName: "temporal.test", APIKey: "the-api-key"}
	var own, client tls.Certificate
	own, access.CAFile, _ = NewCertificate(t, access.ServerName)
	client, access.CertFile, access.KeyFile = NewCertificate(t, "varve.test")
	clients := x509.NewCertPool()
	clients.AddCert(client.Leaf)

	upstream, err := grpc.NewClient("passthrough:///"+backend, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(&tls.Config{Certificates: []tls.Certificate{own}, ClientCAs: clients, ClientAuth: tls.RequireAndVerifyClientCert})),
		grpc.UnknownServiceHandler(relay(upstream, "Bearer "+string(access.APIKey))))
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = server.Serve(listener) }() // It ends with Stop.
	t.Cleanup(func() {
		server.Stop()
		must(t, upstream.Close())
	})
	return listener.Addr().String(), access
}

// relay needs no types: an empty message keeps the fields that it does not know.
func relay(upstream *grpc.ClientConn, authorization string) grpc.StreamHandler {
	return func(_ any, stream grpc.ServerStream) error {
		headers, _ := metadata.FromIncomingContext(stream.Context())
		if !slices.Equal(headers.Get("authorization"), []string{authorization}) {
			return status.Error(codes.Unauthenticated, "invalid API key")
		}
		headers.Delete("authorization")
		var request, reply emptypb.Empty
		if err := stream.RecvMsg(&request); err != nil {
			return err
		}
		method, _ := grpc.MethodFromServerStream(stream)
		if err := upstream.Invoke(metadata.NewOutgoingContext(stream.Context(), headers), method, &request, &reply, grpc.WaitForReady(true)); err != nil {
			return err
		}
		return stream.SendMsg(&reply)
	}
}

// NewCertificate returns one that is its own authority, and its PEM files.
func NewCertificate(t *testing.T, name string) (_ tls.Certificate, certFile, keyFile string) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{DNSNames: []string{name}, NotAfter: time.Now().Add(24 * time.Hour), IsCA: true, BasicConstraintsValid: true}
	template.Subject.CommonName = name
	signed, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "tls.crt"), filepath.Join(dir, "tls.key")
	must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), 0o600))
	must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}), 0o600))
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	must(t, err)
	return pair, certFile, keyFile
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
