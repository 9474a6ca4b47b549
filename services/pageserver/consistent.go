package pageserver

import (
	"net/http"

	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/rest"
)

func (s *server) markConsistent(r *http.Request, at client.Consistent) (rest.None, error) {
	a, id, err := s.timelineOf(r, at.Ballot)
	if err != nil {
		return rest.None{}, err
	}
	return rest.None{}, a.MarkConsistent(r.Context(), id, at.LSN)
}
