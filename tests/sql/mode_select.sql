-- In mode certain an ordinary SELECT returns certain answers.
SET cqa.on_uncertain = omit;
CREATE TABLE person (name text, city text, street text);
INSERT INTO person VALUES
    ('Brown', 'Amherst', '115 Klein'), ('Brown', 'Amherst', '120 Maple'),
    ('Green', 'Clarence', '4000 Transit'), ('Grey', 'Amherst', '7 Main'),
    ('White', 'Buffalo', '1 Elm'), ('White', 'Clarence', '1 Elm');
SELECT cqa_add_fd('person', '{name}', '{city,street}');
CREATE TABLE town (city text, county text);
INSERT INTO town VALUES ('Amherst', 'Erie'), ('Amherst', 'Erie'), ('Clarence', 'Erie');
SELECT cqa_set_mode('certain');
SHOW cqa.mode;

SELECT * FROM person ORDER BY name;
TABLE person ORDER BY name DESC LIMIT 1;
-- A row comes as often as in the repair that has it least often.
SELECT city FROM person ORDER BY city;
SELECT name, county FROM person JOIN town USING (city) ORDER BY name LIMIT 3 OFFSET 1;
SELECT FROM person;
SELECT city FROM town WHERE city IN (SELECT city FROM person WHERE name IN ('Green', 'White')) ORDER BY 1;
WITH p AS (SELECT * FROM person) SELECT name FROM p WHERE city = 'Buffalo' UNION ALL SELECT 'nobody';
SELECT name, city FROM person \gdesc

-- A dropped column is no NULL in a whole row.
ALTER TABLE person ADD gone int;
ALTER TABLE person DROP gone;
SELECT name FROM person p WHERE p IS NOT NULL ORDER BY name;

-- One row by its shape: an answer, or an error.
SELECT count(*) FROM person;
SELECT count(*) FROM person WHERE city = 'Clarence';
SELECT EXISTS (SELECT FROM person WHERE city = 'Buffalo');
\set VERBOSITY sqlstate
CREATE VIEW total AS SELECT count(*) FROM person WHERE city = 'Clarence';
TABLE total;
WITH total AS (SELECT max(city) FROM person WHERE name = 'White') SELECT * FROM total, (SELECT 1) AS one;
SELECT * FROM total CROSS JOIN (VALUES (1)) AS one;
VALUES ((SELECT city FROM person WHERE name = 'White'));
SELECT count(*) FROM person WHERE city = 'Clarence' GROUP BY ();
-- These may return no row anyway.
SELECT * FROM total WHERE count > 1;
SELECT * FROM total JOIN (VALUES (2)) AS two(count) USING (count);
SELECT count(*) FROM person WHERE city = 'Clarence' HAVING count(*) > 1;
SELECT * FROM total, town;
\set VERBOSITY default

-- What cannot be answered is an error, never the stored rows.
SELECT name, random() FROM person;
SELECT name FROM person TABLESAMPLE SYSTEM (100);
-- A query on other tables is left alone.
SELECT count(*) FROM town WHERE random() < 2;

EXPLAIN (COSTS OFF) SELECT city FROM person;
EXPLAIN (COSTS OFF, VERBOSE) SELECT name, upper(city) AS city FROM person ORDER BY street;
EXPLAIN (COSTS OFF) SELECT city FROM town;

-- Views.
CREATE VIEW resident AS SELECT name, city FROM person WHERE city <> 'Buffalo';
CREATE VIEW resident_name WITH (security_barrier) AS SELECT name FROM resident;
SELECT * FROM resident_name ORDER BY 1;
CREATE VIEW county AS SELECT city, county FROM town UNION ALL VALUES ('Clarence', 'Niagara');
SELECT cqa_add_fd('county', '{city}', '{county}');
SELECT * FROM county;
SELECT count(*) FROM town;

-- COPY of a query, and of a table.
COPY (SELECT name, city FROM person ORDER BY name) TO STDOUT;
COPY person (name) TO STDOUT;

-- Cursors.
BEGIN;
DECLARE names SCROLL CURSOR FOR SELECT name FROM person WHERE city <> 'Buffalo' ORDER BY name;
DECLARE held CURSOR WITH HOLD FOR SELECT name, city FROM person ORDER BY name;
DECLARE unread CURSOR WITH HOLD FOR SELECT street FROM person ORDER BY street;
INSERT INTO person VALUES ('Green', 'Buffalo', '2 Oak');
FETCH 2 FROM names;
FETCH LAST FROM names;
FETCH BACKWARD ALL FROM names;
FETCH ABSOLUTE 2 FROM names;
FETCH 1 FROM held;
COMMIT;
FETCH ALL FROM held;
FETCH ALL FROM unread;
DELETE FROM person WHERE street = '2 Oak';

-- The functions mean what they always mean.
SELECT * FROM cqa_possible('SELECT city FROM person ORDER BY 1') AS t(city text);
SELECT conflicts FROM cqa_summary() ORDER BY constraint_name;

SELECT cqa_set_mode('OFF');
SELECT count(*) FROM person;
SELECT cqa_set_mode('possible');
SELECT cqa_set_mode(NULL);
