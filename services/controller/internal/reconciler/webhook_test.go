package reconciler

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
)

func TestFailedNoticeKeepsTheURLOutOfTheLog(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	hook := Webhook{URL: "http://secret-user:secret-password@" + server.Listener.Addr().String() + "/secret-path/"}
	for _, cause := range []string{"404", "cannot reach"} {
		err := hook.notify(t.Context(), "/notify-attach", nil)
		if err == nil || strings.Contains(err.Error(), "secret") || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q and no secret", err, cause)
		}
		server.Close()
	}
}
