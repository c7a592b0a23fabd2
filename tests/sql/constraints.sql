-- Adding, listing and removing constraints.
CREATE TABLE person (name text, city text, "Street" text);
CREATE TABLE emp (name text, manager text, salary numeric);

SELECT cqa_add_key('person', '{name}');
SELECT cqa_add_fd('person', '{NAME}', '{city,street}');
SELECT cqa_add_fd('person', '{}', '{city}');
SELECT cqa_add_denial('emp e, emp m', 'e.manager = m.name AND e.salary > m.salary', 'paid_below_manager');
SELECT cqa_add_denial('emp', 'salary < 0 -- nobody pays to work');
SELECT cqa_add_denial('emp, person -- no aliases', $$emp.name = person.name AND city = 'Nowhere'$$);
SELECT * FROM cqa_constraints;

-- The same constraint again is a notice, whatever its name, its aliases or the order of its columns.
SELECT cqa_add_key('person', '{name}');
SELECT cqa_add_fd('person', '{name}', '{Street,city}', 'another_name');
SELECT cqa_add_denial('emp a, emp b', 'a.manager = b.name AND a.salary > b.salary');
SELECT cqa_add_key('person', '{city}', 'paid_below_manager');

-- A made-up name that is taken gets a number.
SELECT cqa_add_fd('person', '{name}', '{city}');

SELECT cqa_drop_constraint('person_name_fd1');
SELECT cqa_drop_constraint('person_name_fd1');
SELECT cqa_drop_constraint('person_name_fd1', if_exists => true);

-- Constraints follow renames, and go with their column or their table.
ALTER TABLE emp RENAME TO staff;
ALTER TABLE staff RENAME salary TO "Pay";
ALTER TABLE person RENAME name TO full_name;
SELECT * FROM cqa_constraints;
ALTER TABLE person DROP COLUMN city;
SELECT name FROM cqa_constraints;
DROP TABLE staff;
SELECT name FROM cqa_constraints;
