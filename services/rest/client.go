// Package rest is what every role's REST server and client have in common: the
// token, problem documents, health checks, metrics and tracing.
package rest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"go.opentelemetry.io/contrib/instrumentation/net/http/otelhttp"
	"go.opentelemetry.io/otel/trace"

	"github.com/pgvarve/varve/schemas"
)

// maxBody bounds a JSON body, in either direction.
const maxBody = 64 << 20

// None stands for a request or a reply with no body.
type None struct{}

// httpClient is shared, so that a Client costs nothing to make. Only a call that is
// part of a trace gets a span: heartbeats would drown the rest.
var httpClient = &http.Client{
	Transport: otelhttp.NewTransport(&http.Transport{
		DialContext:         (&net.Dialer{Timeout: 5 * time.Second}).DialContext,
		WriteBufferSize:     33 << 10, // A chunk of a streamed body, with its framing, then takes one write and not three.
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     idleTimeout / 2,
	}, otelhttp.WithFilter(func(r *http.Request) bool {
		return trace.SpanContextFromContext(r.Context()).IsValid()
	})),
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// Client calls one server. It does not retry, and only a context limits a call.
type Client struct {
	base     string
	token    schemas.Secret
	replicas *replicas // Nil for one server.
}

// NewClient returns a client of the server at the URL base.
func NewClient(base string, token schemas.Secret) *Client {
	return &Client{base: strings.TrimRight(base, "/"), token: token}
}

// Path fills each %s of format with a part, escaped so that it stays one segment.
func Path(format string, parts ...any) string {
	escaped := make([]any, len(parts))
	for i, part := range parts {
		segment := url.PathEscape(fmt.Sprint(part))
		if strings.Trim(segment, ".") == "" {
			segment = strings.ReplaceAll(segment, ".", "%2E")
		}
		escaped[i] = segment
	}
	return fmt.Sprintf(format, escaped...)
}

// Call sends in as JSON, unless it is nil, and decodes the reply.
func Call[Out any](ctx context.Context, c *Client, method, path string, in any) (Out, error) {
	var (
		out  Out
		body io.Reader
	)
	if in != nil {
		encoded, err := json.Marshal(in)
		if err != nil {
			return out, err
		}
		body = bytes.NewReader(encoded)
	}
	reply, err := c.send(ctx, method, path, "application/json", body)
	if err != nil {
		return out, err
	}
	defer reply.Close()
	data, err := io.ReadAll(io.LimitReader(reply, maxBody))
	if err != nil {
		return out, c.unreachable(err)
	}
	if _, none := any(out).(None); none {
		return out, nil
	}
	if err := json.Unmarshal(data, &out); err != nil {
		return out, fmt.Errorf("cannot read the reply of %s%s: %w", c.base, path, err)
	}
	return out, nil
}

// Stream sends body as it is, and returns the reply's body for the caller to close.
func (c *Client) Stream(ctx context.Context, method, path string, body io.Reader) (io.ReadCloser, error) {
	return c.send(ctx, method, path, "application/octet-stream", body)
}

func (c *Client) send(ctx context.Context, method, path, contentType string, body io.Reader) (io.ReadCloser, error) {
	if c.replicas != nil {
		return c.replicas.send(ctx, method, path, contentType, body)
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "%q is not a URL: write it as http://HOST:PORT", c.base)
	}
	request.Header.Set("Authorization", "Bearer "+string(c.token))
	if body != nil {
		request.Header.Set("Content-Type", contentType)
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return nil, c.unreachable(err)
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		defer response.Body.Close()
		return nil, readProblem(response)
	}
	return response.Body, nil
}

func (c *Client) unreachable(err error) error {
	if inURL, ok := errors.AsType[*url.Error](err); ok {
		err = inURL.Err
	}
	return schemas.Errorf(schemas.CodeUnavailable, "cannot reach %s: %w", c.base, err)
}
