-- Example 1 of Chomicki and Marcinkowski: two addresses for Brown.
CREATE TABLE person (name text, city text, street text);
INSERT INTO person VALUES ('Brown', 'Amherst', '115 Klein'), ('Brown', 'Amherst', '120 Maple'),
    ('Green', 'Clarence', '4000 Transit');
SELECT cqa_add_fd('person', '{name}', '{city,street}');
SELECT cqa_answers('TABLE person');
SELECT cqa_answers('SELECT name, city FROM person ORDER BY 1');

-- Theorem 2: one table under one dependency is rewritten.
SELECT strategy FROM cqa_explain('SELECT name, city FROM person');
SELECT strategy FROM cqa_explain($$SELECT EXISTS (SELECT FROM person WHERE city = 'Amherst')$$);

-- Theorem 1: a sentence about whole rows needs no solver.
\set klein 'EXISTS (SELECT FROM person WHERE (name, city, street) = (''Brown'', ''Amherst'', ''115 Klein''))'
\set maple 'EXISTS (SELECT FROM person WHERE (name, city, street) = (''Brown'', ''Amherst'', ''120 Maple''))'
\set other 'EXISTS (SELECT FROM person WHERE (name, city, street) = (''Brown'', ''Amherst'', ''1 Elm''))'
SELECT name, cqa_holds(sentence), cqa_truth(sentence), details -> 'solver_calls' AS solver_calls
FROM (VALUES ('klein', :'klein'), ('klein or maple', :'klein' || ' OR ' || :'maple'),
             ('klein and maple', :'klein' || ' AND ' || :'maple'), ('not stored', 'NOT ' || :'other')) v(name, text),
     concat('SELECT ', text) sentence, cqa_explain(sentence);

-- Example 2: nobody earns more than their manager. Here nobody earns over 200,000 either.
CREATE TABLE emp (name text, salary int, manager text);
INSERT INTO emp VALUES ('Ito', 250000, NULL), ('Kay', 150000, 'Ito'), ('Lee', 160000, 'Kay'), ('Moe', 90000, 'Kay'),
    ('Ned', 260000, 'Moe');
SELECT cqa_add_denial('emp', 'salary > 200000', 'cap'),
       cqa_add_denial('emp e, emp m', 'e.manager = m.name AND e.salary > m.salary', 'below_manager');
-- Ned is in no repair, so he does not put Moe in doubt.
SELECT * FROM cqa_classify('SELECT name FROM emp ORDER BY 1');

-- Example 3: n keys with two values each have 2^n repairs.
CREATE TABLE r AS SELECT a, b FROM generate_series(1, 1000) a, generate_series(0, 1) b;
SELECT cqa_add_fd('r', '{a}', '{b}');
SELECT (SELECT count(*) FROM cqa_answers('SELECT a FROM r') AS t(a int)) AS certain_a,
       (SELECT count(*) FROM cqa_answers('SELECT b FROM r') AS t(b int)) AS certain_b;
