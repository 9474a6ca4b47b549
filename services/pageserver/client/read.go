package client

import (
	"context"
	"io"
	"math"
	"net/http"
	"net/url"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/rest"
)

const (
	piecesInFlight = 4
	// stallAfter is how long a call waits before it suspects that its route is old.
	stallAfter = time.Second
	// attemptTimeout ends a try on a pageserver that hangs.
	attemptTimeout = 15 * time.Second
	firstBackoff   = 5 * time.Millisecond
	longestBackoff = 250 * time.Millisecond
)

var errStalled = schemas.Errorf(schemas.CodeUnavailable, "the pageserver has not answered for %s", attemptTimeout)

// PageRequest names neighbouring pages of a relation.
type PageRequest struct {
	Timeline schemas.TimelineID
	Rel      schemas.RelTag
	First    schemas.BlockNumber
	// LSN is the moment to read at. The pages must be the same at NotModifiedSince,
	// which is all that the pageserver has to reach. Zero there stands for LSN.
	LSN, NotModifiedSince schemas.LSN
}

// ReadPages fills dst with whole pages. It retries through restarts and moves until
// ctx ends, and does not touch dst after it has returned.
func (r *Router) ReadPages(ctx context.Context, request PageRequest, dst []byte) error {
	if len(dst)%schemas.PageSize != 0 || uint64(request.First)+uint64(len(dst)/schemas.PageSize) > math.MaxUint32 {
		return schemas.Errorf(schemas.CodeInvalid, "cannot read %d bytes from block %d: ask for whole pages, within a relation's size limit", len(dst), request.First)
	}
	if request.NotModifiedSince == 0 {
		request.NotModifiedSince = request.LSN
	}
	if len(dst) > 0 && pieceSize(request.First, dst) == len(dst) {
		return r.readPiece(ctx, request, dst)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(piecesInFlight)
	for len(dst) > 0 {
		piece, pages := request, dst[:pieceSize(request.First, dst)]
		group.Go(func() error { return r.readPiece(ctx, piece, pages) })
		request.First += schemas.BlockNumber(len(pages) / schemas.PageSize)
		dst = dst[len(pages):]
	}
	return group.Wait()
}

// pieceSize returns how much of dst one request can fill.
func pieceSize(first schemas.BlockNumber, dst []byte) int {
	inStripe := schemas.StripeBlocks - int(first%schemas.StripeBlocks)
	return min(len(dst), min(inStripe, protocol.MaxPages)*schemas.PageSize)
}

func (r *Router) readPiece(ctx context.Context, piece PageRequest, dst []byte) error {
	hash := schemas.HashPage(piece.Rel, piece.First)
	return r.retry(ctx, hash, func(l target) error { // The connection watches for a stall.
		c, err := r.connect(ctx, l.link)
		if err != nil {
			return err
		}
		return c.read(ctx, protocol.Request{
			Partition: l.ref, Hash: hash, Timeline: piece.Timeline,
			Rel: piece.Rel, First: piece.First, Count: len(dst) / schemas.PageSize,
			LSN: piece.LSN, NotModifiedSince: piece.NotModifiedSince,
		}, dst)
	})
}

// Snapshot returns the snapshot of a timeline at lsn, which is the end of a record.
// It retries as ReadPages does until the stream opens. A stream that breaks later
// gives an error, never a clean end.
func (r *Router) Snapshot(ctx context.Context, id schemas.TimelineID, lsn schemas.LSN) (body io.ReadCloser, err error) {
	path := timelinePath(schemas.PartitionRef{Tenant: r.tenant}, id) + "/snapshot?lsn=" + url.QueryEscape(lsn.String())
	const firstPartition schemas.PartitionHash = 0
	err = r.persist(ctx, firstPartition, func(l target) error {
		ctx, cancel := context.WithCancel(ctx)
		defer context.AfterFunc(l.life, cancel)()
		stream, err := rest.NewClient(l.route.Node.API, r.token).Stream(ctx, http.MethodGet, path, nil)
		if err != nil {
			cancel()
			return err
		}
		body = cancelOnClose{stream, cancel}
		return nil
	})
	return body, err
}

type cancelOnClose struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (c cancelOnClose) Close() error {
	defer c.cancel()
	return c.ReadCloser.Close()
}
