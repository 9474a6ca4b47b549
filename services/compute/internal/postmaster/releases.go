package postmaster

import (
	"maps"

	"github.com/pgvarve/varve/schemas"
)

// This file has the settings that only later versions know. An older server refuses them.

// pinnedIn returns what the command line of a version adds.
func pinnedIn(version schemas.PGVersion) (settings []string) {
	if version >= 18 {
		settings = append(settings, "idle_replication_slot_timeout=0") // It would drop the feed's WAL.
	}
	return settings
}

// sessionIn returns agentSession, with what a version adds.
func sessionIn(version schemas.PGVersion) map[string]string {
	session := maps.Clone(agentSession)
	if version >= 17 {
		session["transaction_timeout"] = "0"
		session["event_triggers"] = "off" // One on login can refuse the session.
	}
	return session
}
