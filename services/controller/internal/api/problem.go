package api

import (
	"net/http"
	"strings"

	"github.com/danielgtaylor/huma/v2"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// These are huma's only hooks for the two settings.
func init() {
	huma.NewError = refusal
	huma.DefaultArrayNullable = false
}

// problem is a schemas.Problem as huma wants an error.
type problem struct{ schemas.Problem }

func (p *problem) Error() string           { return p.Detail }
func (p *problem) GetStatus() int          { return p.Status }
func (*problem) ContentType(string) string { return "application/problem+json" }

// refusal is the answer to a request that huma cannot read, or finds invalid.
func refusal(status int, message string, causes ...error) huma.StatusError {
	var faults []string
	for _, cause := range causes {
		if detailed, ok := cause.(huma.ErrorDetailer); ok {
			faults = append(faults, detailed.ErrorDetail().Location+": "+detailed.ErrorDetail().Message)
		} else if cause != nil {
			faults = append(faults, cause.Error())
		}
	}
	if len(faults) > 0 {
		message = strings.Join(faults, "; ")
	}
	if status >= http.StatusInternalServerError {
		return &problem{rest.ProblemOf(schemas.Errorf(schemas.CodeInternal, "%s", message))}
	}
	return &problem{rest.ProblemOf(schemas.Errorf(schemas.CodeInvalid, "the request is not valid (%s): /openapi.json describes the route", message))}
}
