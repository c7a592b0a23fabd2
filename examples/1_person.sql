-- ==== Person: two sources disagree about where Brown lives ====
CREATE TABLE person (name text, city text, street text);
INSERT INTO person VALUES
    ('Brown', 'Amherst', '115 Klein'),
    ('Brown', 'Amherst', '120 Maple'),
    ('Green', 'Clarence', '4000 Transit');

-- A name should have one address. Saying so changes no row, and blocks no write.
SELECT cqa_add_fd('person', '{name}', '{city,street}', 'one_address');

-- The plain query returns the stored rows, contradiction included.
SELECT * FROM person;

-- These rows are in conflict. A repair keeps one or the other.
SELECT * FROM cqa_conflicts('person') ORDER BY row_data;

-- A certain answer is one that every repair returns. Of the whole rows, only Green's is.
SELECT * FROM cqa_answers('SELECT * FROM person') AS t(name text, city text, street text);

-- Brown's city is certain all the same. Deleting the rows in conflict would have lost it.
SELECT * FROM cqa_answers('SELECT name, city FROM person ORDER BY name') AS t(name text, city text);

-- Neither street is certain, but it is certain that somebody lives in one of them.
SELECT cqa_truth($$SELECT EXISTS (SELECT FROM person WHERE street = '115 Klein')$$) AS klein,
       cqa_truth($$SELECT EXISTS (SELECT FROM person WHERE street = '115 Klein')
                       OR EXISTS (SELECT FROM person WHERE street = '120 Maple')$$) AS klein_or_maple;

-- A possible answer is one that some repair returns.
SELECT * FROM cqa_classify('SELECT name, street FROM person ORDER BY street');
