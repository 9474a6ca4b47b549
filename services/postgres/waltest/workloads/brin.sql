-- With a range for each page, and a page for each row, the map outgrows its first page.
-- The summaries on the page that it takes over are moved away first.
CREATE TABLE ranged (id int, filler text DEFAULT repeat('f', 500)) WITH (fillfactor = 10);
CREATE INDEX ranged_index ON ranged USING brin (id) WITH (pages_per_range = 1);
INSERT INTO ranged (id) SELECT generate_series(1, 1400);
SELECT brin_summarize_range('ranged_index', block) FROM generate_series(1, 20) block;
SELECT brin_summarize_range('ranged_index', block) FROM generate_series(1355, 1365) block;
CHECKPOINT;
SELECT brin_desummarize_range('ranged_index', block) FROM unnest('{1365, 5, 1361, 1359}'::int[]) block;
SELECT brin_summarize_range('ranged_index', 30);

-- Summaries of text grow and shrink in place, or move when their page is full.
CREATE FUNCTION brin_key(n int, parts int) RETURNS text IMMUTABLE LANGUAGE sql
    AS $$SELECT to_char(n, 'FM0000') || string_agg(md5(n || '/' || i), '') FROM generate_series(0, parts) i$$;
CREATE TABLE summed (id int, label text COLLATE "C") WITH (fillfactor = 10);
INSERT INTO summed SELECT i, brin_key(i, 10) FROM generate_series(1, 60) i;
CREATE INDEX summed_index ON summed USING brin (label) WITH (pages_per_range = 1);
UPDATE summed SET label = brin_key(1000 + id, id * 7 % 50);
CHECKPOINT;
UPDATE summed SET label = brin_key(2000 + id, id * 11 % 30);
SELECT brin_summarize_new_values('summed_index');
