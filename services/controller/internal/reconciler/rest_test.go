package reconciler

import (
	"testing"
	"time"
)

func TestPassesRestOnlyWhileTheCatalogDoes(t *testing.T) {
	for _, news := range []string{"b", ""} {
		var l lull
		next, began := l.rhythm(passPause, restPause), time.Now()
		l.observe("a", began)
		l.observe("a", began.Add(restAfter-1))
		if pause, _ := next(); pause != passPause {
			t.Fatalf("it rests early, for %s", pause)
		}
		l.observe("a", began.Add(restAfter))
		pause, ended := next()
		l.observe(news, began.Add(restAfter+1))
		select {
		case <-ended:
		default:
			t.Fatalf("the stamp %q did not end the rest", news)
		}
		if after, _ := next(); pause != restPause || after != passPause {
			t.Fatalf("it paused for %s, and after the stamp %q for %s", pause, news, after)
		}
	}
}
