package rest

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func echoServer(t *testing.T) string {
	server := NewServer(schemas.RoleController, "right")
	Handle(server, "POST /echo/{name}", func(r *http.Request, code schemas.Code) (string, error) {
		if code != "" {
			return "", schemas.Errorf(code, "as asked")
		}
		return r.PathValue("name"), nil
	})
	listening := httptest.NewServer(server)
	t.Cleanup(listening.Close)
	return listening.URL
}

func TestRoutesNeedTheToken(t *testing.T) {
	url := echoServer(t)
	for _, token := range []schemas.Secret{"", "wrong"} {
		client := NewClient(url, token)
		if _, err := Call[string](t.Context(), client, http.MethodPost, "/echo/x", ""); schemas.CodeOf(err) != schemas.CodeUnauthorized {
			t.Errorf("got %v", err)
		}
		if _, err := Call[None](t.Context(), client, http.MethodGet, "/healthz", nil); err != nil {
			t.Error(err)
		}
	}
}

func TestNamesStayOnePathSegment(t *testing.T) {
	client := NewClient(echoServer(t), "right")
	for _, name := range []string{"feature/x", "..", ".", "a?b#c%41", "../healthz"} {
		if got, err := Call[string](t.Context(), client, http.MethodPost, Path("/echo/%s", name), ""); got != name {
			t.Errorf("%q: got %q, %v", name, got, err)
		}
	}
}

func TestCodesSurviveACall(t *testing.T) {
	client := NewClient(echoServer(t), "right")
	for _, code := range []schemas.Code{schemas.CodeStale, schemas.CodeBroken, schemas.CodeNotFound} {
		if _, err := Call[string](t.Context(), client, http.MethodPost, "/echo/x", code); schemas.CodeOf(err) != code || err.Error() != "as asked" {
			t.Errorf("%s: got %v", code, err)
		}
	}
	_, err := Call[None](t.Context(), client, http.MethodGet, "/nowhere", nil)
	if schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), "no route GET /nowhere") {
		t.Errorf("an unknown route gave %v", err)
	}
}
