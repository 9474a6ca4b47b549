package rest

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/pgvarve/varve/schemas"
)

// A call may rightly take an hour, so a server that hangs is told from one that works by
// asking for its health: after each watchPause of the call, with answerTimeout to answer.
var (
	watchPause    = time.Second
	answerTimeout = 5 * time.Second
)

// replicas are servers of which any can answer a call.
type replicas struct {
	servers    []*Client
	repeatable func(method, path string) bool
	preferred  atomic.Int32 // The server to try first.
}

// NewReplicaClient returns a client of the servers in a comma-separated list of URLs. It
// stays with one until that fails. A call that may have arrived goes to a second server
// only if repeatable says so.
func NewReplicaClient(list string, token schemas.Secret, repeatable func(method, path string) bool) *Client {
	c := NewClient(list, token)
	if strings.Contains(list, ",") {
		c.replicas = &replicas{repeatable: repeatable}
		for base := range strings.SplitSeq(list, ",") {
			c.replicas.servers = append(c.replicas.servers, NewClient(strings.TrimSpace(base), token))
		}
	}
	return c
}

func (r *replicas) send(ctx context.Context, method, path, contentType string, body io.Reader) (io.ReadCloser, error) {
	held, inMemory := body.(*bytes.Reader)
	canResend := body == nil || inMemory
	repeatable := canResend && r.repeatable(method, path)
	if !repeatable {
		r.preferReady(ctx)
	}
	var failures error
	for first, n := int(r.preferred.Load()), 0; n < len(r.servers); n++ {
		if inMemory {
			body = new(*held) // The last attempt may still be reading its own.
		}
		i := (first + n) % len(r.servers)
		reply, err := r.servers[i].sendWatched(ctx, method, path, contentType, body)
		if schemas.CodeOf(err) != schemas.CodeUnavailable {
			return reply, err
		}
		// Also when the caller's time is up: its next call then starts elsewhere.
		r.preferred.CompareAndSwap(int32(i), int32((i+1)%len(r.servers)))
		if failures == nil || failures.Error() != err.Error() {
			failures = errors.Join(failures, err)
		}
		if again := repeatable || canResend && neverSent(err); !again || ctx.Err() != nil {
			break
		}
	}
	return nil, failures
}

func neverSent(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

// preferReady aims a call that has only one chance: at the first server to say that it is
// ready or, if none does, at one that answers.
func (r *replicas) preferReady(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct{ server, status int }
	answers := make(chan answer, len(r.servers))
	for i, server := range r.servers {
		go func() { answers <- answer{i, server.statusOf(ctx, "/readyz")} }()
	}
	for range r.servers {
		a := <-answers
		if a.status != 0 {
			r.preferred.Store(int32(a.server))
		}
		if a.status == http.StatusOK {
			return
		}
	}
}

// statusOf returns zero if the server does not answer.
func (c *Client) statusOf(ctx context.Context, path string) int {
	ctx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.base+path, nil)
	if err != nil {
		return 0
	}
	response, err := httpClient.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, io.LimitReader(response.Body, maxProblem)) // So that the connection is used again.
	return response.StatusCode
}

var errSilent = errors.New("it has stopped answering")

// sendWatched is send, but gives up on a server that hangs. One that is shutting down
// refuses the question, and ends the call by itself.
func (c *Client) sendWatched(ctx context.Context, method, path, contentType string, body io.Reader) (io.ReadCloser, error) {
	call, end := context.WithCancelCause(ctx)
	waiting, answered := context.WithCancel(call)
	defer answered()
	go func() {
		for {
			select {
			case <-waiting.Done():
				return
			case <-time.After(watchPause):
			}
			if asked := time.Now(); c.statusOf(waiting, "/healthz") == 0 && time.Since(asked) >= answerTimeout && waiting.Err() == nil {
				end(errSilent)
			}
		}
	}()
	reply, err := c.send(call, method, path, contentType, body)
	if err != nil {
		end(nil)
		return nil, err
	}
	return &watchedReply{ReadCloser: reply, end: end}, nil
}

type watchedReply struct {
	io.ReadCloser
	end context.CancelCauseFunc
}

func (w *watchedReply) Close() error {
	defer w.end(nil)
	return w.ReadCloser.Close()
}
