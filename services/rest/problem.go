package rest

import (
	"encoding/json"
	"io"
	"net/http"

	"github.com/pgvarve/varve/schemas"
)

const maxProblem = 64 << 10

var statuses = map[schemas.Code]int{
	schemas.CodeInvalid:      http.StatusBadRequest,
	schemas.CodeUnauthorized: http.StatusUnauthorized,
	schemas.CodeNotFound:     http.StatusNotFound,
	schemas.CodeConflict:     http.StatusConflict,
	schemas.CodeStale:        http.StatusPreconditionFailed,
	schemas.CodeUnavailable:  http.StatusServiceUnavailable,
}

// ProblemOf returns the document that stands for err in a reply.
func ProblemOf(err error) schemas.Problem {
	code := schemas.CodeOf(err)
	status, known := statuses[code]
	if !known {
		status = http.StatusInternalServerError
	}
	return schemas.Problem{Title: http.StatusText(status), Status: status, Detail: err.Error(), Code: code}
}

// WriteError answers with err's problem document.
func WriteError(w http.ResponseWriter, err error) { writeProblem(w, ProblemOf(err)) }

func writeProblem(w http.ResponseWriter, problem schemas.Problem) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(problem.Status)
	_ = json.NewEncoder(w).Encode(problem) // The caller may be gone.
}

func readProblem(response *http.Response) error {
	var problem schemas.Problem
	if err := json.NewDecoder(io.LimitReader(response.Body, maxProblem)).Decode(&problem); err != nil || problem.Code == "" {
		return schemas.Errorf(schemas.CodeInternal, "%s answered %s: check that it is a Varve server", response.Request.URL.Redacted(), response.Status)
	}
	return schemas.Errorf(problem.Code, "%s", problem.Detail)
}
