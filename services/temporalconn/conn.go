package temporalconn

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"go.temporal.io/api/serviceerror"
	"go.temporal.io/api/workflowservice/v1"
	"go.temporal.io/sdk/client"
	"go.temporal.io/sdk/contrib/opentelemetry"
	"go.temporal.io/sdk/interceptor"
	"go.temporal.io/sdk/log"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

const askTimeout = 3 * time.Second

// Conn is a client of one namespace. The SDK's calls take Conn.Client, and no wrapper of it.
type Conn struct {
	Client    client.Client
	Address   string
	Namespace string

	// outage is why the last attempt reached no server. The SDK retries until the
	// caller's time is up, and then reports only that.
	outage atomic.Pointer[error]
}

// Dial does not connect yet, so it succeeds while Temporal is down.
func Dial(address string, access Access) (*Conn, error) {
	if host, port, err := net.SplitHostPort(address); err != nil || host == "" || port == "" || strings.Contains(address, "/") {
		return nil, schemas.Errorf(schemas.CodeInvalid, "%q is not Temporal's address: write it as HOST:PORT, such as temporal.example.com:7233", address)
	}
	secure, err := access.tlsConfig()
	if err != nil {
		return nil, err
	}
	tracing, err := opentelemetry.NewTracingInterceptor(opentelemetry.TracerOptions{})
	if err != nil {
		return nil, fmt.Errorf("trace workflows: %w", err)
	}
	c := &Conn{Address: address, Namespace: access.Name()}
	options := client.Options{
		HostPort:     address,
		Namespace:    c.Namespace,
		Logger:       log.NewStructuredLogger(slog.Default()),
		Interceptors: []interceptor.ClientInterceptor{tracing}, // Workers of this client use it too.
		MetricsHandler: opentelemetry.NewMetricsHandler(opentelemetry.MetricsHandlerOptions{
			OnError: func(err error) { slog.Warn("cannot record a metric", "error", err) },
		}),
		ConnectionOptions: client.ConnectionOptions{TLS: secure, DialOptions: []grpc.DialOption{grpc.WithChainUnaryInterceptor(c.observe)}},
	}
	if access.APIKey != "" {
		options.Credentials = client.NewAPIKeyStaticCredentials(string(access.APIKey))
	}
	if c.Client, err = client.NewLazyClient(options); err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot use Temporal at %s: %w", address, err)
	}
	return c, nil
}

func (c *Conn) observe(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
	err := invoke(ctx, method, request, reply, conn, options...)
	if status.Code(err) == codes.Unavailable {
		c.outage.Store(new(errors.New(status.Convert(err).Message())))
	} else if ctx.Err() == nil {
		c.outage.Store(nil)
	}
	return err
}

// Close ends the connection.
func (c *Conn) Close() { c.Client.Close() }

// Await returns once the server has shown the namespace, and logs why it has not so far.
// It fails if the server has no such namespace.
func (c *Conn) Await(ctx context.Context) error {
	return rest.RetryAloud(ctx, "cannot use Temporal yet", func() error {
		err := c.describe(ctx)
		if lacksNamespace(err) {
			return schemas.Errorf(schemas.CodeInvalid, "%w", c.Explain(err))
		}
		return c.Explain(err)
	})
}

// Ping fails unless the server shows the namespace.
func (c *Conn) Ping(ctx context.Context) error { return c.Explain(c.describe(ctx)) }

func (c *Conn) describe(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	_, err := c.Client.WorkflowService().DescribeNamespace(ctx, &workflowservice.DescribeNamespaceRequest{Namespace: c.Namespace})
	return err
}

func lacksNamespace(err error) bool {
	_, lacks := errors.AsType[*serviceerror.NamespaceNotFound](err)
	return lacks
}

// Explain names the server, the cause and the next step of a call that did not get through.
func (c *Conn) Explain(err error) error {
	_, denied := errors.AsType[*serviceerror.PermissionDenied](err)
	switch {
	case err == nil:
		return nil
	case lacksNamespace(err):
		return schemas.Errorf(schemas.CodeUnavailable, "Temporal at %s has no namespace %q: create it with `temporal operator namespace create`, "+
			"or name one that exists with --temporal-namespace", c.Address, c.Namespace)
	case denied || status.Code(err) == codes.Unauthenticated:
		return schemas.Errorf(schemas.CodeUnavailable, "Temporal at %s refuses access to namespace %q (%w): check VARVE_TEMPORAL_API_KEY, or the client certificate",
			c.Address, c.Namespace, err)
	}
	if outage := c.outage.Load(); outage != nil {
		err = *outage
	}
	return schemas.Errorf(schemas.CodeUnavailable, "Temporal at %s does not answer (%w): see `varve status`, and check --temporal and the --temporal-tls flags", c.Address, err)
}
