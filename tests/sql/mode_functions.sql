-- Certain answers do not compose, so a function in a SELECT must not read a constrained table.
\pset tuples_only
\pset format unaligned
SET cqa.on_uncertain = omit;
CREATE TABLE person (name text, city text);
INSERT INTO person VALUES ('Brown', 'Amherst'), ('Brown', 'Buffalo'), ('green', 'Clarence'), ('Grey', 'Amherst');
SELECT cqa_add_key('person', '{name}');
CREATE TABLE town AS VALUES ('Amherst'), ('Buffalo');
CREATE FUNCTION residents(text) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
    BEGIN RETURN (SELECT count(*) FROM person WHERE city = $1); END $$;
CREATE FUNCTION cities() RETURNS SETOF text LANGUAGE sql STABLE AS 'SELECT city FROM person';
CREATE FUNCTION mislabelled() RETURNS SETOF text LANGUAGE sql IMMUTABLE AS 'SELECT city FROM person';
CREATE FUNCTION towns() RETURNS SETOF text LANGUAGE sql STABLE AS 'TABLE town';
CREATE FUNCTION outer_call() RETURNS bigint LANGUAGE sql STABLE AS $$SELECT residents('Amherst') FROM town LIMIT 1$$;
-- Plans from before the mode must not survive it.
SELECT residents('Amherst');
SELECT cqa_set_mode('certain');

\set SHOW_CONTEXT never
SELECT residents('Amherst');
\set VERBOSITY sqlstate
SELECT * FROM town WHERE residents(column1) = 0;
SELECT count(*) FROM cities();
SELECT * FROM town WHERE column1 NOT IN (SELECT * FROM cities());
SELECT count(*) FROM mislabelled();
SELECT name FROM person WHERE city IN (SELECT * FROM mislabelled());
SELECT name, residents(city) FROM person;
SELECT outer_call();
SELECT table_to_xml('person', true, true, '');
\set VERBOSITY default

-- Other functions are left alone, and still inlined.
EXPLAIN (COSTS OFF) SELECT * FROM towns();
SELECT * FROM towns();

-- A function that is vouched for reads the stored rows, and so does all that it calls.
SET cqa.trusted_functions = 'cities, public.outer_call, ts_stat, words';
SELECT count(*) FROM cities();
SELECT outer_call();
SELECT name FROM person WHERE outer_call() = 2 ORDER BY name;
-- The server does not report calls of its built-in functions, so one of those needs a wrapper.
CREATE FUNCTION words(text) RETURNS bigint LANGUAGE sql STABLE AS 'SELECT sum(nentry) FROM ts_stat($1)';
SELECT sum(nentry) FROM ts_stat($$SELECT to_tsvector('simple', city) FROM person$$);
SELECT words($$SELECT to_tsvector('simple', city) FROM person$$);
\set VERBOSITY sqlstate
SELECT outer_call(), residents(column1) FROM town;
SELECT 1 / (outer_call() - 2);
SELECT residents('Amherst');
SET cqa.trusted_functions = '*';
SELECT name, residents(city) FROM person ORDER BY name;
RESET cqa.trusted_functions;
SELECT outer_call();
\set VERBOSITY default

-- A function may ask for certain answers in so many words.
CREATE FUNCTION lives_in(text) RETURNS boolean LANGUAGE sql STABLE AS $$
    SELECT cqa_holds('SELECT FROM person WHERE city = $1', $1) $$;
SELECT column1, lives_in(column1) FROM town;

-- The statements of a procedure are the application's own, with its variables as parameters.
CREATE PROCEDURE list(skipped text, lowest text) LANGUAGE plpgsql AS $$
    DECLARE one record; other record; unused int;
    BEGIN
        FOR one IN SELECT name, city FROM person WHERE name <> skipped ORDER BY name LOOP
            SELECT count(*) AS copies INTO other FROM person WHERE name = one.name AND name > lowest;
            RAISE NOTICE '% % %', one.name, one.city, other.copies;
            COMMIT;
        END LOOP;
    END $$;
CALL list('nobody', 'H');

-- A security definer can hand over a cursor.
CREATE ROLE visitor;
CREATE PROCEDURE open_people(INOUT people refcursor) LANGUAGE plpgsql SECURITY DEFINER AS $$
    BEGIN OPEN people FOR SELECT * FROM person ORDER BY name; END $$;
BEGIN;
DECLARE early CURSOR FOR SELECT * FROM person;
SET LOCAL ROLE visitor;
CALL open_people('people');
FETCH ALL FROM people;
FETCH ALL FROM early;
ROLLBACK;
