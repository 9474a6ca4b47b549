package schemas

// Health is a cluster at a glance, as its controller sees it.
type Health struct {
	Nodes      []NodeHealth `json:"nodes"`
	Operations []Operation  `json:"operations" doc:"The newest that have not ended, without their children"`
	Problems   []string     `json:"problems" doc:"What needs attention; empty in a healthy cluster"`
}

// NodeHealth is one node's line in Health.
type NodeHealth struct {
	Role         Role         `json:"role"`
	ID           NodeID       `json:"id"`
	Availability Availability `json:"availability"`
	Policy       string       `json:"policy,omitempty"`
	Holds        string       `json:"holds,omitempty" doc:"Its partitions, timelines or endpoints, in words"`
	IngestLag    *int64       `json:"ingest_lag_bytes,omitempty" doc:"Of a pageserver: the committed WAL that it has not ingested"`
	UploadLag    *int64       `json:"upload_lag_bytes,omitempty" doc:"Of a pageserver: the ingested WAL that no committed txn holds"`
	Problem      string       `json:"problem,omitempty" doc:"Why it is not ready"`
}
