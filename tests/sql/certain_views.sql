-- A certain view is typed, current, and follows what it depends on.
CREATE TYPE mood AS ENUM ('calm', 'cross');
CREATE TABLE person (name varchar(10) COLLATE "POSIX", city text, pay numeric(6, 2), mood mood);
INSERT INTO person VALUES ('Brown', 'Amherst', 10, 'calm'), ('Brown', 'Amherst', 20, 'calm'), ('Green', 'Clarence', 30, 'calm');
SELECT cqa_create_view('pay', $$SELECT name, pay AS "Pay" FROM person WHERE mood = 'calm' ORDER BY 2 DESC; -- latest$$);
\d pay
TABLE pay;
SELECT cqa_add_key('person', '{name}');
TABLE pay;
SELECT cqa_prefer('person', 'pay');
TABLE pay;
SELECT cqa_prefer('person', NULL);
INSERT INTO person VALUES ('Grey', 'Amherst', 40, 'calm');
PREPARE pays AS SELECT * FROM pay WHERE "Pay" > 0;
EXECUTE pays;
EXPLAIN (COSTS OFF) TABLE pay;

\pset tuples_only
\pset format unaligned
CREATE SCHEMA hr;
ALTER TABLE person RENAME pay TO salary;
ALTER TABLE person RENAME TO employee;
ALTER TABLE employee SET SCHEMA hr;
ALTER TYPE mood RENAME VALUE 'calm' TO 'serene';
EXECUTE pays;
SET search_path = '';
TABLE public.pay;
RESET search_path;
DROP TABLE hr.employee;
ALTER TABLE hr.employee DROP salary;

-- Any query that cqa_answers takes, under any name.
CREATE VIEW resident AS SELECT name, city FROM hr.employee;
SELECT cqa_create_view('hr."All Cities"', 'WITH r AS (TABLE resident) SELECT city FROM r ORDER BY city LIMIT 5 -- few');
TABLE hr."All Cities";
SELECT cqa_create_view('Totals', 'SELECT city, sum(salary) FROM hr.employee GROUP BY city');
TABLE totals;
SELECT cqa_create_view('constants', $$VALUES (1, 'one'), (1, 'one')$$);
TABLE constants;
CREATE TEMP TABLE scratch AS SELECT 1 AS one;
SELECT cqa_create_view('passing', 'TABLE scratch');
TABLE passing;

-- To other queries it is a table without constraints: the same rows in every repair.
SELECT cqa_holds('SELECT count(*) = 2 FROM pay');
SELECT cqa_create_view('unpaid', 'SELECT name FROM hr.employee EXCEPT SELECT name FROM pay');
TABLE unpaid;
SELECT cqa_set_mode('certain');
SELECT count(*) FROM pay WHERE random() < 2;
SELECT name, city FROM hr.employee LEFT JOIN pay USING (name) WHERE "Pay" IS NULL;
CREATE TABLE snapshot AS TABLE pay;
TABLE snapshot;
SELECT cqa_set_mode('off');
SELECT cqa_add_key('pay', '{name}');

-- Bad arguments.
SELECT cqa_create_view('v', 'SELECT name FROM hr.employee WHERE city = $1');
SELECT cqa_create_view('v', 'SELECT FROM hr.employee');
SELECT cqa_create_view('v', 'SELECT random() FROM hr.employee');
SELECT cqa_create_view('v', 'SELECT 1; SELECT 2');
SELECT cqa_create_view('v', 'DELETE FROM hr.employee');
SELECT cqa_create_view('v', 'SELECT nope FROM hr.employee');
SELECT cqa_create_view('v', 'SELECT name, name FROM hr.employee');
SELECT cqa_create_view('pay', 'SELECT 1');
SELECT cqa_create_view('two words', 'SELECT 1');
SELECT cqa_create_view('nowhere.v', 'SELECT 1');
SELECT cqa_create_view(NULL, 'SELECT 1');
\set VERBOSITY terse
INSERT INTO pay VALUES ('Black', 1);
SELECT * FROM _cqa_view(true) AS t(a int);
SELECT * FROM scratch, _cqa_view(EXISTS (SELECT one)) AS t(a int);
WITH w AS MATERIALIZED (SELECT 1) SELECT * FROM _cqa_view(EXISTS (TABLE w)) AS t(a int);
PREPARE outside(int) AS SELECT * FROM _cqa_view(EXISTS (SELECT $1)) AS t(a int);
EXECUTE outside(1);

DROP TABLE hr.employee CASCADE;
SELECT to_regclass('pay');
