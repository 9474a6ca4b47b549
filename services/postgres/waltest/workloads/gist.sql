-- Wide bounds of many lengths make a tall tree, whose keys change size as they widen.
CREATE TYPE span AS RANGE (subtype = text, collation = "C");
CREATE FUNCTION gist_key(n int) RETURNS span IMMUTABLE LANGUAGE sql
    AS $$SELECT span(min(bound), min(bound) || 'z')
         FROM (SELECT to_char(n, 'FM0000') || string_agg(md5(n || '/' || i), '') FROM generate_series(0, n * 7 % 23) i) AS made (bound)$$;
CREATE TABLE spans (n int, key span) WITH (vacuum_index_cleanup = on);
CREATE INDEX ON spans USING gist (key);
INSERT INTO spans SELECT n, gist_key(n) FROM (SELECT i * 37 % 401 FROM generate_series(1, 400) i) AS shuffled (n);

-- Empty leaves are deleted, and used again once no transaction can see them.
DELETE FROM spans WHERE n BETWEEN 100 AND 300 OR n % 10 = 0;
VACUUM spans;
SELECT txid_current();
VACUUM spans;
CHECKPOINT;
INSERT INTO spans SELECT n, gist_key(n) FROM generate_series(500, 560) n;

-- Tuples that a scan marked dead are deleted by an insert into their full page.
CREATE TABLE places (id int, at point);
CREATE INDEX ON places USING gist (at);
INSERT INTO places SELECT i, point(i % 13, i % 17) FROM generate_series(1, 300) i;
DELETE FROM places WHERE id % 3 = 0;
SET enable_seqscan = off;
SET enable_bitmapscan = off;
SELECT sum(id) FROM places WHERE at <@ box '(0,0),(20,20)';
INSERT INTO places SELECT i, point(i % 19, i % 23) FROM generate_series(1, 500) i;
