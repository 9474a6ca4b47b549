package lazy

const (
	// clusterBlocks is the aligned group that a miss brings in. It is small because
	// the reader waits for the pageserver to rebuild every page of it.
	clusterBlocks = 8
	// maxWindowBlocks is the most that a scan asks for at once, ahead of its reader.
	maxWindowBlocks = 4 * batchBlocks
	// maxFlightsAhead stops read-ahead on a file with this many fetches under way.
	maxFlightsAhead = 8
	// scanReads is how many reads in a row, each after the last, make a scan.
	scanReads = 4
)

// readAhead spots a sequential scan, and keeps a growing window in front of it.
type readAhead struct {
	cursor  int // The block after the last read.
	streak  int // Reads in a row that began at the cursor.
	window  int // The length of the last span asked for.
	planned int // The end of that span.
}

// after notes a read, and returns the blocks to fetch ahead of it, if any.
func (r *readAhead) after(read span) span {
	if read.first != r.cursor {
		*r = readAhead{}
	}
	r.cursor = read.end
	r.streak++
	if r.streak < scanReads || r.planned-read.end > r.window {
		return span{}
	}
	r.window = min(max(2*r.window, 2*clusterBlocks), maxWindowBlocks)
	first := max(r.planned, read.aligned(clusterBlocks).end)
	r.planned = first + r.window
	return span{first, r.planned}
}
