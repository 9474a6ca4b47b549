-- Keys that do not compress, a few to a page, make a tall tree out of few rows.
CREATE FUNCTION wide_key(n int) RETURNS text IMMUTABLE LANGUAGE sql
    AS $$SELECT to_char(n, 'FM0000') || string_agg(md5(n || '/' || i), '') FROM generate_series(1, 45) i$$;
CREATE TABLE tall (n int, key text COLLATE "C") WITH (vacuum_index_cleanup = on);
CREATE INDEX ON tall (key);
INSERT INTO tall SELECT n, wide_key(n) FROM (SELECT i * 37 % 301 FROM generate_series(1, 300) i) AS shuffled (n);

-- Whole subtrees go, and then so much that the fast root moves down.
DELETE FROM tall WHERE n BETWEEN 60 AND 220;
VACUUM tall;
DELETE FROM tall WHERE n < 299;
VACUUM tall;

-- Once no transaction can see the deleted pages, they are used again, and the fast root moves up.
SELECT txid_current();
VACUUM tall;
INSERT INTO tall SELECT n, wide_key(n) FROM generate_series(400, 460) n;

-- Duplicates become posting lists, which VACUUM thins, down to one TID for some.
CREATE TABLE repeats (id int, key int, filler int DEFAULT 0) WITH (vacuum_index_cleanup = on);
CREATE INDEX ON repeats (key);
INSERT INTO repeats SELECT i, i % 150 FROM generate_series(1, 3000) i;
DELETE FROM repeats WHERE id % 7 < 3 OR (key < 10 AND id > 150);
VACUUM repeats;

-- New rows fill the gaps in the heap, so their TIDs fall inside posting lists, also as pages split.
INSERT INTO repeats SELECT i, 70 + i % 9 FROM generate_series(1, 1300) i;
CREATE TABLE packed (id int) WITH (vacuum_index_cleanup = on);
COPY packed (id) FROM STDIN;
DELETE FROM packed WHERE id % 4 = 0;
VACUUM packed;
CREATE INDEX ON packed (wide_key(id % 41)) WITH (fillfactor = 100);
INSERT INTO packed SELECT i FROM generate_series(1, 240) i;

-- With one key throughout, some split falls between such a list and the new tuple.
CREATE TABLE uniform (key int);
CREATE INDEX ON uniform (left(wide_key(key), 1310)) WHERE key IS NOT NULL;
INSERT INTO uniform SELECT CASE WHEN i * i % 7 < 2 THEN 0 END FROM generate_series(1, 280) i;
DELETE FROM uniform WHERE key IS NULL;
VACUUM uniform;
INSERT INTO uniform SELECT 0 FROM generate_series(1, 160);

-- Old versions are deleted to make room: those that a scan marked dead, and bottom-up.
CREATE TABLE churn (id int PRIMARY KEY, n int, same int);
CREATE INDEX ON churn (n);
CREATE INDEX ON churn (same);
INSERT INTO churn SELECT i, 0, i % 20 FROM generate_series(1, 300) i;
UPDATE churn SET n = n + 1;
UPDATE churn SET n = n + 1;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SELECT sum(n) FROM churn WHERE id > 0;
UPDATE churn SET n = n + 1;
UPDATE churn SET n = n + 1;

-- One or two items are deleted from a page in another way than many are.
VACUUM churn;
DELETE FROM churn WHERE id = 7;
VACUUM (INDEX_CLEANUP on) churn;
DELETE FROM churn WHERE id IN (20, 90);
VACUUM (INDEX_CLEANUP on) churn;
