CREATE FUNCTION gin_key(n int) RETURNS text IMMUTABLE LANGUAGE sql
    AS $$SELECT string_agg(md5(n || '/' || i), '') FROM generate_series(1, 40) i$$;

-- Wide keys make a tall tree of keys. A key that comes again has its tuple replaced.
CREATE TABLE worded (id int, words text[] COLLATE "C") WITH (vacuum_index_cleanup = on);
CREATE INDEX ON worded USING gin (words) WITH (fastupdate = off);
INSERT INTO worded SELECT i, ARRAY[gin_key(i % 130)] FROM generate_series(1, 170) i;
DELETE FROM worded WHERE id % 9 = 0;
VACUUM worded;

-- The pending list takes small rows on its last page, and large ones on pages of their own.
CREATE TABLE pending (numbers int[]);
CREATE INDEX pending_index ON pending USING gin (numbers);
INSERT INTO pending SELECT ARRAY(SELECT generate_series(i, i + 40)) FROM generate_series(1, 170) i;
INSERT INTO pending SELECT ARRAY(SELECT generate_series(1, 900));
VACUUM pending;
INSERT INTO pending SELECT ARRAY(SELECT generate_series(i, i + 40)) FROM generate_series(1, 30) i;

-- A posting tree needs many rows. Their heap records go unchecked, to keep the log short.
CREATE TABLE posted (id int, tags int[]) WITH (vacuum_index_cleanup = on);
SET wal_consistency_checking = gin;
INSERT INTO posted SELECT i, CASE WHEN i % 50 = 0 THEN '{}' ELSE '{1}'::int[] END FROM generate_series(1, 32000) i;
CREATE INDEX ON posted USING gin (tags) WITH (fastupdate = off);

-- New rows fill the gaps in the heap, so their TIDs fall inside segments, and full leaves split.
DELETE FROM posted WHERE tags = '{}';
VACUUM posted;
INSERT INTO posted SELECT -i, '{1}' FROM generate_series(1, 900) i;

-- VACUUM shortens segments, removes some, and drops a whole leaf.
CHECKPOINT;
DELETE FROM posted WHERE id BETWEEN 6000 AND 16000 OR id < 0 OR id % 1000 = 1;
VACUUM posted;

-- Many TIDs at once turn a key's list into a posting tree, and add whole segments to one.
CREATE TABLE batched (id int, tags int[]);
CREATE INDEX batched_index ON batched USING gin (tags);
SET wal_consistency_checking = '';
INSERT INTO batched SELECT i, '{1}' FROM generate_series(1, 4000) i;
RESET wal_consistency_checking;
SELECT gin_clean_pending_list('batched_index');
INSERT INTO batched SELECT i, '{1}' FROM generate_series(1, 500) i;
SELECT gin_clean_pending_list('batched_index');
