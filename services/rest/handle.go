package rest

import (
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
)

// Handle routes pattern to a function from one JSON value to another. Either may be
// None. Unknown fields are ignored, so that nodes of two releases can work together.
func Handle[In, Out any](s *Server, pattern string, handler func(*http.Request, In) (Out, error)) {
	s.Mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		var in In
		if _, none := any(in).(None); !none {
			if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxBody)).Decode(&in); err != nil {
				WriteError(w, schemas.Errorf(schemas.CodeInvalid, "cannot read the request's body as JSON: %w", err))
				return
			}
		}
		out, err := handler(r, in)
		if err != nil {
			WriteError(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(out) // The caller may be gone.
	})
}

// TimelineOf reads the path values {tenant} and {timeline}.
func TimelineOf(r *http.Request) (ref schemas.TimelineRef, err error) {
	if ref.Tenant, err = schemas.ParseTenantID(r.PathValue("tenant")); err != nil {
		return ref, err
	}
	ref.Timeline, err = schemas.ParseTimelineID(r.PathValue("timeline"))
	return ref, err
}

// PartitionOf reads the path values {tenant} and {partition}.
func PartitionOf(r *http.Request) (ref schemas.PartitionRef, err error) {
	if ref.Tenant, err = schemas.ParseTenantID(r.PathValue("tenant")); err != nil {
		return ref, err
	}
	index, err := strconv.ParseUint(r.PathValue("partition"), 10, 32)
	if err != nil {
		return ref, schemas.Errorf(schemas.CodeInvalid, "%q is not a partition: write its number, from 0", r.PathValue("partition"))
	}
	ref.Index = schemas.PartitionIndex(index)
	return ref, nil
}
