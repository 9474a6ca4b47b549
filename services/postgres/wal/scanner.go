package wal

import "github.com/pgvarve/varve/schemas"

// Scanner finds where whole records end. It neither parses nor keeps them. A copy of a
// Scanner goes on independently.
type Scanner struct {
	framer framer
	last   schemas.LSN
}

// NewScanner returns a Scanner for the bytes from start, which is a record's end.
// They may be of any one version of PostgreSQL.
func NewScanner(start schemas.LSN, segmentSize uint32) *Scanner {
	return &Scanner{framer: newFramer(start, segmentSize, anyVersion)}
}

// Feed scans the next bytes, which may stop anywhere. After an error, Boundary is the
// end of the last sound record, and every later call fails too.
func (s *Scanner) Feed(p []byte) error {
	f := &s.framer
	for len(p) > 0 && f.err == nil {
		before := f.boundary
		n, _ := f.step(p)
		p = p[n:]
		if f.boundary != before {
			s.last = f.start
		}
	}
	return f.err
}

// Boundary returns the end of the last record that has been fed whole, padding
// included, and that matches its checksum. At first it is start.
func (s *Scanner) Boundary() schemas.LSN { return s.framer.boundary }

// LastRecord returns the start of the record that ends at Boundary, or 0 if none has
// been fed.
func (s *Scanner) LastRecord() schemas.LSN { return s.last }
