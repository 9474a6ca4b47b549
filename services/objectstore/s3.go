package objectstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/pgvarve/varve/schemas"
)

const (
	maxDeleteBatch = 1000 // S3's limit.
	replyTimeout   = time.Minute
)

// bucket takes its endpoint, region and credentials from the usual AWS variables and files.
type bucket struct {
	client *s3.Client
	name   string
	prefix string // Empty, or ends in a slash.
}

func openS3(ctx context.Context, name, prefix string) (backend, error) {
	if name == "" || prefix != "" && checkKey(prefix) != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "s3://%s/%s is not a store: write it as s3://BUCKET/PREFIX", name, prefix)
	}
	if prefix != "" {
		prefix += "/"
	}
	settings, err := config.LoadDefaultConfig(ctx, config.WithDefaultRegion("us-east-1"),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) {
			t.ResponseHeaderTimeout = replyTimeout
		})))
	if err != nil {
		return nil, schemas.Errorf(schemas.CodeInvalid, "cannot read the AWS settings: %w", err)
	}
	b := bucket{name: name, prefix: prefix, client: s3.NewFromConfig(settings, func(o *s3.Options) {
		o.UsePathStyle = o.BaseEndpoint != nil // Servers other than Amazon's seldom have a host for each bucket.
		o.DisableLogOutputChecksumValidationSkipped = true
	})}
	return b, b.findCredentials(ctx)
}

// findCredentials takes its own time. A search that asks a metadata service in vain can
// outlast a check, and would then pass for an outage of the store.
func (b bucket) findCredentials(ctx context.Context) error {
	search, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if _, err := b.client.Options().Credentials.Retrieve(search); err != nil && ctx.Err() == nil {
		return schemas.Errorf(schemas.CodeInvalid, "there are no credentials for bucket %q: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY (%w)", b.name, err)
	}
	return ctx.Err()
}

func (b bucket) check(ctx context.Context) error {
	_, err := b.client.ListObjectsV2(ctx, &s3.ListObjectsV2Input{Bucket: &b.name, Prefix: &b.prefix, MaxKeys: aws.Int32(1)})
	status := 0
	if refusal, ok := errors.AsType[*awshttp.ResponseError](err); ok {
		status = refusal.HTTPStatusCode()
	}
	switch {
	case err == nil:
		return nil
	case status == http.StatusNotFound:
		return schemas.Errorf(schemas.CodeInvalid, "there is no bucket %q: create it, or name another with --store", b.name)
	case status == http.StatusMovedPermanently:
		return schemas.Errorf(schemas.CodeInvalid, "bucket %q is in another region: set AWS_REGION (%w)", b.name, err)
	case status == http.StatusForbidden || status == http.StatusUnauthorized || status == http.StatusBadRequest:
		return schemas.Errorf(schemas.CodeInvalid, "bucket %q refuses the credentials: check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY (%w)", b.name, err)
	}
	return schemas.Errorf(schemas.CodeUnavailable, "cannot reach bucket %q: check AWS_ENDPOINT_URL, AWS_REGION and the credentials (%w)", b.name, err)
}

func throttled(err error) bool {
	refusal, ok := errors.AsType[*awshttp.ResponseError](err)
	return ok && (refusal.HTTPStatusCode() == http.StatusServiceUnavailable || refusal.HTTPStatusCode() == http.StatusTooManyRequests)
}

func (b bucket) failed(verb, key string, err error) error {
	return schemas.Errorf(schemas.CodeUnavailable, "cannot %s s3://%s/%s%s: %w", verb, b.name, b.prefix, key, err)
}

// once turns off the SDK's retries. One that succeeded would hide an attempt that can
// still land, after the object has been deleted.
func once(o *s3.Options) { o.Retryer = aws.NopRetryer{} }

func (b bucket) Put(ctx context.Context, key string, body io.ReadSeeker) error {
	if err := checkKey(key); err != nil {
		return err
	}
	if _, err := body.Seek(0, io.SeekStart); err != nil {
		return err
	}
	if _, err := b.client.PutObject(ctx, &s3.PutObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key), Body: body}, once); err != nil {
		return b.failed("write", key, err)
	}
	return nil
}

func (b bucket) Get(ctx context.Context, key string) (io.ReadCloser, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	object, err := b.client.GetObject(ctx, &s3.GetObjectInput{Bucket: &b.name, Key: aws.String(b.prefix + key)})
	if _, missing := errors.AsType[*types.NoSuchKey](err); missing {
		return nil, notFound(key)
	}
	if err != nil {
		return nil, b.failed("read", key, err)
	}
	return object.Body, nil
}

func (b bucket) List(ctx context.Context, prefix string) iter.Seq2[Object, error] {
	return func(yield func(Object, error) bool) {
		pages := s3.NewListObjectsV2Paginator(b.client, &s3.ListObjectsV2Input{Bucket: &b.name, Prefix: aws.String(b.prefix + prefix)})
		for pages.HasMorePages() {
			page, err := pages.NextPage(ctx)
			if err != nil {
				yield(Object{}, b.failed("list", prefix, err))
				return
			}
			for _, entry := range page.Contents {
				if !yield(Object{Key: strings.TrimPrefix(aws.ToString(entry.Key), b.prefix), Size: aws.ToInt64(entry.Size)}, nil) {
					return
				}
			}
		}
	}
}

func (b bucket) Delete(ctx context.Context, keys []string) error {
	if err := checkKeys(keys); err != nil {
		return err
	}
	var first *types.Error
	var remaining int
	for batch := range slices.Chunk(keys, maxDeleteBatch) {
		objects := make([]types.ObjectIdentifier, len(batch))
		for i, key := range batch {
			objects[i].Key = aws.String(b.prefix + key)
		}
		reply, err := b.client.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: &b.name, Delete: &types.Delete{Objects: objects, Quiet: aws.Bool(true)}})
		if err != nil {
			return b.failed("delete", batch[0], err)
		}
		// A batch answers 200 even when some of its keys fail.
		if remaining += len(reply.Errors); first == nil && remaining > 0 {
			first = &reply.Errors[0]
		}
	}
	if first != nil {
		return b.failed("delete", strings.TrimPrefix(aws.ToString(first.Key), b.prefix), fmt.Errorf("%s (%d objects remain)", aws.ToString(first.Code), remaining))
	}
	return nil
}
