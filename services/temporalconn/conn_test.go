package temporalconn_test

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"go.temporal.io/api/serviceerror"
	"go.temporal.io/api/workflowservice/v1"
	"google.golang.org/grpc"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/temporalconn"
	"github.com/pgvarve/varve/services/temporalconn/temporaltest"
)

// oneNamespace is a Temporal that only knows of the namespace "mine".
type oneNamespace struct {
	workflowservice.UnimplementedWorkflowServiceServer
}

func (oneNamespace) DescribeNamespace(_ context.Context, in *workflowservice.DescribeNamespaceRequest) (*workflowservice.DescribeNamespaceResponse, error) {
	if in.GetNamespace() != "mine" {
		return nil, serviceerror.ToStatus(serviceerror.NewNamespaceNotFound(in.GetNamespace())).Err()
	}
	return &workflowservice.DescribeNamespaceResponse{}, nil
}

func guarded(t *testing.T) (string, temporalconn.Access) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := grpc.NewServer()
	workflowservice.RegisterWorkflowServiceServer(server, oneNamespace{})
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	address, access := temporaltest.Front(t, listener.Addr().String())
	access.Namespace = "mine"
	return address, access
}

func dial(t *testing.T, address string, access temporalconn.Access) *temporalconn.Conn {
	conn, err := temporalconn.Dial(address, access)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func TestOnlyTheRightCredentialsGetThrough(t *testing.T) {
	t.Parallel()
	address, right := guarded(t)
	if err := dial(t, address, right).Await(t.Context()); err != nil {
		t.Fatal(err)
	}
	_, stranger, _ := temporaltest.NewCertificate(t, right.ServerName)
	for want, spoil := range map[string]func(*temporalconn.Access){
		"check VARVE_TEMPORAL_API_KEY": func(a *temporalconn.Access) { a.APIKey = "the-wrong-key" },
		"unknown authority":            func(a *temporalconn.Access) { a.CAFile = stranger },
		"not other.test":               func(a *temporalconn.Access) { a.ServerName = "other.test" },
		"--temporal-tls flags":         func(a *temporalconn.Access) { a.CertFile, a.KeyFile = "", "" },
		"handshake":                    func(a *temporalconn.Access) { *a = temporalconn.Access{Namespace: a.Namespace, APIKey: a.APIKey} },
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			access := right
			spoil(&access)
			conn := dial(t, address, access)
			// On a loaded machine, the first handshake may outlast a call.
			for deadline := time.Now().Add(time.Minute); ; {
				ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
				err := conn.Ping(ctx)
				cancel()
				if !schemas.Retryable(err) || !strings.Contains(err.Error(), address) || strings.Contains(err.Error(), string(access.APIKey)) || time.Now().After(deadline) {
					t.Fatalf("got %v, want a retryable error with the address, and without the key", err)
				}
				if strings.Contains(err.Error(), want) {
					return
				}
			}
		})
	}
}

func TestAMissingNamespaceEndsTheWait(t *testing.T) {
	t.Parallel()
	address, access := guarded(t)
	access.Namespace = "theirs"
	err := dial(t, address, access).Await(t.Context())
	if schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), `no namespace "theirs"`) || !strings.Contains(err.Error(), "--temporal-namespace") {
		t.Fatal(err)
	}
}

func TestWrongSettingsAreRefusedAtOnce(t *testing.T) {
	_, cert, key := temporaltest.NewCertificate(t, "a.test")
	for _, c := range []struct {
		address string
		access  temporalconn.Access
		want    string
	}{
		{"127.0.0.1", temporalconn.Access{}, "HOST:PORT"},
		{"http://127.0.0.1:1", temporalconn.Access{}, "HOST:PORT"},
		{"127.0.0.1:1", temporalconn.Access{CAFile: key}, "holds no certificate"},
		{"127.0.0.1:1", temporalconn.Access{CAFile: cert + ".gone"}, "--temporal-tls-ca"},
		{"127.0.0.1:1", temporalconn.Access{CertFile: cert}, "--temporal-tls-key"},
		{"127.0.0.1:1", temporalconn.Access{CertFile: key, KeyFile: cert}, "PEM certificate and its key"},
	} {
		if _, err := temporalconn.Dial(c.address, c.access); schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
