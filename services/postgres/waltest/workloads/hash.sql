-- A low fill factor makes buckets split often, and repeated keys make chains of overflow pages.
-- A table that is known to be empty starts with two buckets.
CREATE TABLE hashed (id int, key int) WITH (vacuum_index_cleanup = on);
ANALYZE hashed;
CREATE INDEX ON hashed USING hash (key) WITH (fillfactor = 10);
INSERT INTO hashed SELECT i, i FROM generate_series(1, 400) i;
CHECKPOINT;
INSERT INTO hashed SELECT i, i FROM generate_series(401, 700) i;
VACUUM hashed;

CREATE TABLE chained (id int, key int) WITH (vacuum_index_cleanup = on);
ANALYZE chained;
CREATE INDEX ON chained USING hash (key) WITH (fillfactor = 100);
INSERT INTO chained SELECT i, 0 FROM generate_series(1, 2100) i;

-- VACUUM moves tuples from a chain's end into the gaps, and frees pages, which are used again.
DELETE FROM chained WHERE id % 5 = 0;
VACUUM chained;
DELETE FROM chained WHERE id BETWEEN 500 AND 1500;
VACUUM chained;
INSERT INTO chained SELECT i, 0 FROM generate_series(3001, 3400) i;
DELETE FROM chained WHERE id < 3200;
VACUUM chained;

-- Tuples that a scan marked dead are deleted by an insert into their full page, or by VACUUM.
SET enable_seqscan = off;
SET enable_bitmapscan = off;
DELETE FROM chained WHERE id % 3 = 0;
SELECT count(*) FROM chained WHERE key = 0;
CHECKPOINT;
INSERT INTO chained SELECT i, 0 FROM generate_series(4001, 4300) i;
DELETE FROM chained WHERE id % 3 = 1;
SELECT count(*) FROM chained WHERE key = 0;
VACUUM chained;

-- A new index gets its buckets from an estimate of the rows. Past 512 they come in quarter steps.
CREATE TABLE estimated AS SELECT 1 AS key;
UPDATE pg_class SET relpages = 1, reltuples = 26000 WHERE oid = 'estimated'::regclass;
CREATE INDEX ON estimated USING hash (key) WITH (fillfactor = 10);
CREATE UNLOGGED TABLE hashed_scratch (key int);
CREATE INDEX ON hashed_scratch USING hash (key);
