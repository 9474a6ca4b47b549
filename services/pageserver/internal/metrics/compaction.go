package metrics

// The instruments of compaction. Visits per read say how deep reads are, and bytes
// flushed and compacted per byte ingested give the write amplification.
var (
	CompactedBytes     = counter("compacted", "By", "L1 and image layers written")
	CollectedBytes     = counter("collected", "By", "Layer files that became garbage")
	CompactionFailures = counter("compaction.failures", "{round}", "Rounds of compaction that failed")
	Reads              = counter("reads", "{read}", "Reads of a key, or of a run of keys")
	LayerVisits        = counter("layer.visits", "{layer}", "Layer files that reads visited")
)
