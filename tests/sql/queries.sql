CREATE TABLE item (id int, name text, maker int);
CREATE TABLE maker (id int, country text);
INSERT INTO item VALUES (1, 'bolt', 10), (1, 'bolt', 20), (2, 'nut', 10), (3, 'cog', 30), (4, 'pin', NULL);
INSERT INTO maker VALUES (10, 'NO'), (20, 'NO'), (30, 'SE'), (30, 'FI');
SELECT cqa_add_key('item', '{id}'), cqa_add_key('maker', '{id}');
SET cqa.strategy = hypergraph;

-- The bolt's maker is in doubt, but not that maker's country.
SELECT * FROM cqa_classify('SELECT i.name, m.country FROM item i LEFT JOIN maker m ON m.id = i.maker ORDER BY 1, 2');

-- A repair can return what the stored rows do not.
SELECT * FROM cqa_classify('SELECT id FROM maker m WHERE NOT EXISTS (SELECT FROM item WHERE maker = m.id)');
SELECT * FROM cqa_classify('SELECT id FROM maker EXCEPT SELECT maker FROM item');
-- The pin's NULL makes NOT IN unknown in every repair.
SELECT * FROM cqa_classify('SELECT id FROM maker WHERE id NOT IN (SELECT maker FROM item)');
SELECT * FROM cqa_classify($$SELECT id, id IN (SELECT maker FROM item) AS used FROM maker ORDER BY 1, 2$$);

-- Paging applies to the answers.
SELECT cqa_answers('SELECT name, maker FROM item ORDER BY id LIMIT 2');
SELECT answer FROM cqa_classify('SELECT i.id, m.id, i.id FROM item i JOIN maker m ON m.id = i.maker WHERE i.id = $1', 2);

-- An inner condition may name the outer row beside a subquery that is answered for all values at once.
SELECT cqa_answers($$
    SELECT i.name FROM item i WHERE EXISTS (
        SELECT FROM maker m WHERE i.id < 3 AND EXISTS (SELECT FROM item j WHERE j.maker = m.id AND j.id < m.id)
    ) ORDER BY 1$$);

-- What has no lineage is named, and evaluated bucket by bucket.
\set window 'SELECT name, count(*) OVER (PARTITION BY maker) FROM item ORDER BY 1, 2'
SELECT * FROM cqa_classify(:'window');
RESET cqa.strategy;
SELECT * FROM cqa_classify(:'window');
SELECT strategy, reason FROM cqa_explain(:'window');
SELECT cqa_holds('SELECT FROM item OFFSET 3'), cqa_holds('SELECT FROM item OFFSET 4');

-- What no circuit follows is enumerated, if that is allowed.
\set recursive 'WITH RECURSIVE r(n) AS (SELECT maker FROM item WHERE id = 1 UNION (SELECT 10 FROM r LIMIT 1)) TABLE r ORDER BY 1'
SELECT * FROM cqa_classify(:'recursive');
SELECT strategy, reason, details -> 'repairs' AS repairs FROM cqa_explain(:'recursive');
SET cqa.max_repairs = 1;
SELECT * FROM cqa_classify(:'recursive');
SELECT cqa_answers('SELECT name, count(*) OVER () FROM item WHERE id > 1 ORDER BY 1');

SELECT * FROM cqa_why_not('SELECT country FROM maker', '{"country": "NO"}');
SELECT * FROM cqa_why_not('SELECT country FROM maker', '{"country": "SE"}');
SELECT * FROM cqa_why_not('SELECT country FROM maker', '{"country": "DK"}');
SELECT * FROM cqa_why_not('SELECT FROM item WHERE maker = 20', NULL);

-- Each function that users call has a comment.
SELECT oid::regprocedure FROM pg_proc WHERE proname LIKE 'cqa\_%' AND obj_description(oid, 'pg_proc') IS NULL;
