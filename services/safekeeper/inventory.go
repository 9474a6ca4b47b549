package safekeeper

import (
	"cmp"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
	"github.com/pgvarve/varve/services/safekeeper/client"
)

const defaultPage = "1000"

func (s *server) listTimelines(r *http.Request, _ rest.None) (client.Listing, error) {
	page, after, text := client.Listing{Timelines: []client.Report{}}, r.URL.Query().Get("after"), cmp.Or(r.URL.Query().Get("limit"), defaultPage)
	limit, err := strconv.Atoi(text)
	if err != nil || limit < 1 || limit > client.MaxBatch {
		return page, schemas.Errorf(schemas.CodeInvalid, "%q is not a limit: give a number from 1 to %d", text, client.MaxBatch)
	}
	refs, err := s.timelines.store.List()
	for _, ref := range refs {
		if ref.String() <= after {
			continue
		}
		if len(page.Timelines) == limit {
			page.Next = page.Timelines[limit-1].Timeline.String()
			break
		}
		if report := s.reportOf(ref); report.Code != schemas.CodeNotFound {
			page.Timelines = append(page.Timelines, report)
		}
	}
	return page, err
}

func (s *server) setHorizons(_ *http.Request, horizons []client.Horizon) ([]client.Report, error) {
	if len(horizons) > client.MaxBatch {
		return nil, schemas.Errorf(schemas.CodeInvalid, "%d horizons are too many: send at most %d in a call", len(horizons), client.MaxBatch)
	}
	reports := make([]client.Report, len(horizons))
	for i, h := range horizons {
		t, err := s.timelines.get(h.Timeline)
		if err == nil {
			err = t.setHorizon(h.LSN)
		}
		if reports[i] = s.reportOf(h.Timeline); s.checked(err) != nil {
			reports[i] = failedReport(h.Timeline, err)
		}
	}
	return reports, nil
}

func (s *server) reportOf(ref schemas.TimelineRef) client.Report {
	status, err := s.timelines.apply(ref, nil)
	if s.checked(err) != nil {
		return failedReport(ref, err)
	}
	return client.Report{Timeline: ref, Status: status}
}

func failedReport(ref schemas.TimelineRef, err error) client.Report {
	return client.Report{Timeline: ref, Code: schemas.CodeOf(err), Error: err.Error()}
}
