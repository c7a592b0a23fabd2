-- What pg_dump wrote of a database with cqa_ext 0.1.0, without its comments.
SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE EXTENSION IF NOT EXISTS cqa_ext WITH SCHEMA public;
COMMENT ON EXTENSION cqa_ext IS 'certain answers from data that breaks its constraints';
CREATE FUNCTION public.too_high(bigint) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    RETURN ($1 > 100);
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.emp (
    name text,
    dept text,
    salary integer,
    manager text,
    seen integer
);
CREATE VIEW public.certain_emp WITH (security_invoker='true') AS
 SELECT answers.name,
    answers.dept
   FROM public._cqa_view((EXISTS ( SELECT emp.name,
            emp.dept
           FROM public.emp))) answers(name text, dept text);
CREATE TABLE public.votes (
    a integer,
    b integer
);
CREATE VIEW public.certain_votes WITH (security_invoker='true') AS
 SELECT answers.a,
    answers.b
   FROM public._cqa_view((EXISTS ( SELECT votes.a,
            votes.b
           FROM public.votes))) answers(a integer, b integer);
CREATE VIEW public.chosen AS
 SELECT cqa_repair.name,
    cqa_repair.dept,
    cqa_repair.salary,
    cqa_repair.manager,
    cqa_repair.seen
   FROM public.cqa_repair(NULL::public.emp) cqa_repair(name, dept, salary, manager, seen);
CREATE VIEW public.summary AS
 SELECT cqa_summary.constraint_name,
    cqa_summary.conflicts,
    cqa_summary.rows_in_conflict,
    cqa_summary.total_rows
   FROM public.cqa_summary() cqa_summary(constraint_name, conflicts, rows_in_conflict, total_rows);
COPY public._cqa_catalog (name, kind, relations, aliases, columns, dependents, expression, schemas, session) FROM stdin;
emp_name_key	key	{public.emp}	{}	{name}	{}		{}	\N
emp_manager_fd	fd	{public.emp}	{}	{manager}	{dept}		{}	\N
	rank	{public.emp}	{}	{}	{}	(seen * 2)	{}	\N
emp_denial	denial	{public.emp,public.emp}	{e,m}	{}	{}	((e.manager = m.name) AND (e.salary > m.salary))	{}	\N
capped	denial	{public.emp}	{e}	{}	{}	public.too_high((e.salary)::bigint)	{}	\N
votes_a_fd	fd	{public.votes}	{}	{a}	{b}		{}	\N
	majority	{public.votes}	{}	{}	{}		{}	\N
\.
COPY public.emp (name, dept, salary, manager, seen) FROM stdin;
Adams	sales	90	\N	1
Adams	legal	90	\N	2
Baker	legal	50	Adams	1
Clark	legal	60	Baker	1
Davis	sales	500	\N	1
\.
COPY public.votes (a, b) FROM stdin;
1	1
1	1
1	2
2	1
2	2
\.
