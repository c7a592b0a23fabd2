-- ==== Emp: nobody should earn more than their manager ====
CREATE TABLE emp (name text, salary integer, manager text);
INSERT INTO emp VALUES
    ('Adams', 120, NULL),
    ('Baker',  90, 'Adams'),
    ('Clark',  95, 'Baker'),
    ('Davis',  60, 'Adams');

SELECT cqa_add_denial('emp e, emp m', 'e.manager = m.name AND e.salary > m.salary', 'paid_below_manager');

-- Clark earns more than Baker, so one of those two rows is wrong.
SELECT * FROM cqa_conflicts('emp') ORDER BY row_data ->> 'name';

-- Who earns 90 or more? The plain answer, and the certain one.
SELECT name FROM emp WHERE salary >= 90 ORDER BY name;
SELECT * FROM cqa_answers('SELECT name FROM emp WHERE salary >= 90') AS t(name text);

-- Why is Baker missing? Here is a repair without that answer.
SELECT * FROM cqa_why_not('SELECT name FROM emp WHERE salary >= 90', '{"name": "Baker"}');

-- Who manages nobody? The stored rows do not return Baker, but the repair that drops Clark does.
SELECT * FROM cqa_classify($$
    SELECT name FROM emp m WHERE NOT EXISTS (SELECT FROM emp e WHERE e.manager = m.name) ORDER BY name
$$);
