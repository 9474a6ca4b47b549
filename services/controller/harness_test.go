package controller

import (
	"context"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/controller/internal/fixture"
)

var must = fixture.Must

const testUI = "http://127.0.0.1:1/ui"

// freePorts returns distinct ports on which nothing listens.
func freePorts(t *testing.T, count int) (ports []string) {
	for range count {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		must(t, err)
		defer listener.Close()
		ports = append(ports, strconv.Itoa(listener.Addr().(*net.TCPAddr).Port))
	}
	return ports
}

// startTemporal runs the real server until the test ends, and returns its address.
func startTemporal(t *testing.T) string {
	ports := freePorts(t, 6)
	cmd := exec.Command("../../bin/varve-temporal", "--dir", t.TempDir(), "--port", ports[0], "--ui-port", ports[1],
		"--history-port", ports[2], "--matching-port", ports[3], "--worker-port", ports[4], "--metrics-port", ports[5])
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatalf("cannot start Temporal (%v): run `make build`", err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait() // It reports the kill.
	})
	return "127.0.0.1:" + ports[0]
}

// running is a controller under test.
type running struct {
	*client.Client
	t   *testing.T
	url string
}

func startController(t *testing.T, catalogURL schemas.Secret, temporal string) running {
	listen := "127.0.0.1:" + freePorts(t, 1)[0]
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() {
		ended <- Run(ctx, Config{Listen: listen, Token: fixture.Token, CatalogURL: catalogURL, Temporal: temporal, TemporalUI: testUI})
	}()
	t.Cleanup(func() {
		cancel()
		must(t, <-ended)
	})
	c := running{Client: client.New("http://"+listen, fixture.Token), t: t, url: "http://" + listen}
	c.await("GET /healthz", http.StatusOK)
	return c
}

// curl sends "METHOD PATH [BODY]" as `curl -d` does. The status is zero if nothing answers.
func (c running) curl(line string) (status int, contentType, body string) {
	words := append(strings.SplitN(line, " ", 3), "")
	request, err := http.NewRequestWithContext(c.t.Context(), words[0], c.url+words[1], strings.NewReader(words[2]))
	must(c.t, err)
	request.Header.Set("Authorization", "Bearer "+string(fixture.Token))
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, "", err.Error()
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(c.t, err)
	return response.StatusCode, response.Header.Get("Content-Type"), string(text)
}

func (c running) await(line string, want int) {
	c.t.Helper()
	fixture.Await(c.t, line+" answers "+strconv.Itoa(want), func() bool {
		status, _, _ := c.curl(line)
		return status == want
	})
}

// expect checks a reply's status, that its body holds part, and that an error is a problem document.
func (c running) expect(line string, want int, part string) {
	c.t.Helper()
	status, contentType, body := c.curl(line)
	if status != want || !strings.Contains(body, part) {
		c.t.Errorf("%s: got %d %s, want %d with %q", line, status, body, want, part)
	}
	if status >= http.StatusBadRequest && (contentType != "application/problem+json" || !strings.Contains(body, `"code":"`)) {
		c.t.Errorf("%s: %s %s is not a problem document", line, contentType, body)
	}
}

// unansweredAddress returns the address of a server that hangs up on every caller.
func unansweredAddress(t *testing.T) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, listener.Close()) })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			_ = conn.Close()
		}
	}()
	return listener.Addr().String()
}
