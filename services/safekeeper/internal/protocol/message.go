package protocol

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/schemas/wire"
	"github.com/pgvarve/varve/services/safekeeper/internal/consensus"
)

// AppendMessage appends a consensus message as one frame.
func AppendMessage(buf []byte, m *consensus.Message) []byte {
	start := len(buf)
	buf = wire.Begin(buf, typeConsensus+wire.Type(m.Kind))
	buf = append64(append64(append32(buf, m.Generation), m.Term), m.Connection)
	switch m.Kind {
	case consensus.Greeting:
		buf = AppendConfiguration(buf, m.Conf)
	case consensus.Welcome, consensus.Refusal:
		buf = AppendConfiguration(append64(buf, m.Won), m.Conf)
	case consensus.VoteRequest:
		buf = append64(append64(buf, m.Proposer), m.Won)
	case consensus.Vote:
		buf = AppendHistory(append64(buf, m.Proposer), m.History)
		buf = append64(append64(buf, m.Flush), m.Commit)
	case consensus.Elected:
		buf = AppendHistory(append64(buf, m.Proposer), m.History)
	case consensus.Append:
		buf = append(append64(append64(append64(buf, m.At), m.Commit), m.Probe), m.WAL...)
	case consensus.Ack:
		buf = append64(append64(append64(buf, m.At), m.Flush), m.Probe)
	case consensus.Fetch:
		buf = append32(append32(append64(buf, m.At), m.For), m.Size)
	case consensus.Fetched:
		buf = append(append32(append64(buf, m.At), m.For), m.WAL...)
	}
	return wire.Finish(buf, start)
}

// ReadMessage reads a consensus message. Its WAL is valid until the next read.
func ReadMessage(frames *wire.Reader) (m consensus.Message, err error) {
	t, f, err := next(frames, typeConsensus+wire.Type(consensus.Greeting), typeConsensus+wire.Type(consensus.Refusal))
	if err != nil {
		return m, err
	}
	m.Kind = consensus.Kind(t - typeConsensus)
	m.Generation, m.Term, m.Connection = schemas.Generation(f.Uint32()), schemas.Term(f.Uint64()), f.Uint64()
	switch m.Kind {
	case consensus.Greeting:
		m.Conf = ReadConfiguration(&f)
	case consensus.Welcome, consensus.Refusal:
		m.Won, m.Conf = schemas.Term(f.Uint64()), ReadConfiguration(&f)
	case consensus.VoteRequest:
		m.Proposer, m.Won = consensus.ProposerID(f.Uint64()), schemas.Term(f.Uint64())
	case consensus.Vote:
		m.Proposer, m.History = consensus.ProposerID(f.Uint64()), ReadHistory(&f)
		m.Flush, m.Commit = schemas.LSN(f.Uint64()), schemas.LSN(f.Uint64())
	case consensus.Elected:
		m.Proposer, m.History = consensus.ProposerID(f.Uint64()), ReadHistory(&f)
	case consensus.Append:
		m.At, m.Commit, m.Probe, m.WAL = schemas.LSN(f.Uint64()), schemas.LSN(f.Uint64()), f.Uint64(), f.Rest()
	case consensus.Ack:
		m.At, m.Flush, m.Probe = schemas.LSN(f.Uint64()), schemas.LSN(f.Uint64()), f.Uint64()
	case consensus.Fetch:
		m.At, m.For, m.Size = schemas.LSN(f.Uint64()), schemas.NodeID(f.Uint32()), f.Uint32()
	case consensus.Fetched:
		m.At, m.For, m.WAL = schemas.LSN(f.Uint64()), schemas.NodeID(f.Uint32()), f.Rest()
	}
	return m, f.Err()
}

// AppendConfiguration appends conf. Control files hold the same layout.
//
//	| generation 4 | count 4 | member 4 ... | count 4 | new member 4 ... |
func AppendConfiguration(buf []byte, conf schemas.Configuration) []byte {
	buf = append32(buf, conf.Generation)
	for _, set := range [][]schemas.NodeID{conf.Members, conf.NewMembers} {
		buf = append32(buf, len(set))
		for _, id := range set {
			buf = append32(buf, id)
		}
	}
	return buf
}

// ReadConfiguration reads what AppendConfiguration wrote.
func ReadConfiguration(f *wire.Fields) schemas.Configuration {
	return schemas.Configuration{Generation: schemas.Generation(f.Uint32()), Members: readSet(f), NewMembers: readSet(f)}
}

func readSet(f *wire.Fields) (set []schemas.NodeID) {
	for count := f.Uint32(); count > 0 && f.Err() == nil; count-- {
		set = append(set, schemas.NodeID(f.Uint32()))
	}
	return set
}

// AppendHistory appends h. Control files hold the same layout.
//
//	| count 4 | term 8 | start 8 | ...
func AppendHistory(buf []byte, h consensus.History) []byte {
	buf = append32(buf, len(h))
	for _, entry := range h {
		buf = append64(append64(buf, entry.Term), entry.Start)
	}
	return buf
}

// ReadHistory reads what AppendHistory wrote.
func ReadHistory(f *wire.Fields) (h consensus.History) {
	for count := f.Uint32(); count > 0 && f.Err() == nil; count-- {
		h = append(h, consensus.TermStart{Term: schemas.Term(f.Uint64()), Start: schemas.LSN(f.Uint64())})
	}
	return h
}
