-- What pg_dump wrote of a database with cqa_ext 0.2.0, without its comments.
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
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.account (
    id integer NOT NULL,
    email text,
    seen integer,
    gone date
);
CREATE TABLE public.account_log (
    step bigint NOT NULL,
    logged_at timestamp with time zone NOT NULL,
    relation regclass NOT NULL,
    action text NOT NULL,
    old_row text NOT NULL,
    new_row text,
    columns text NOT NULL
);
ALTER TABLE ONLY public.account_log REPLICA IDENTITY FULL;
CREATE VIEW public.live WITH (security_invoker='true') AS
 SELECT answers.id
   FROM public._cqa_view((EXISTS ( SELECT account.id
           FROM public.account)), 'repaired'::text) answers(id integer);
CREATE VIEW public.proposed AS
 SELECT (cqa_dropped.dropped).id AS id
   FROM public.cqa_dropped(NULL::public.account) cqa_dropped(dropped, kept, constraint_name, certain);
CREATE TABLE public.sale (
    id integer NOT NULL,
    buyer integer,
    amount integer
);
CREATE TABLE public.stay (
    room integer NOT NULL,
    during int4range,
    guest integer,
    floor integer
);
CREATE VIEW public.summary AS
 SELECT cqa_summary.constraint_name,
    cqa_summary.conflicts,
    cqa_summary.rows_in_conflict,
    cqa_summary.total_rows
   FROM public.cqa_summary('public.stay'::regclass) cqa_summary(constraint_name, conflicts, rows_in_conflict, total_rows);
CREATE VIEW public.sure WITH (security_invoker='true') AS
 SELECT answers.id
   FROM public._cqa_view((EXISTS ( SELECT sale.id
           FROM public.sale))) answers(id integer);
COPY public._cqa_catalog (name, kind, relations, aliases, columns, dependents, expression, schemas, session, callees, modifiers) FROM stdin;
one_email	key	{public.account,public.account}	{a,b}	{}	{}	((lower(a.email) = lower(b.email)) AND (a.gone IS NULL) AND (b.gone IS NULL))	{}	\N	{}	{only,partial,"distinct rows"}
	order	{public.account}	{}	{}	{}	seen DESC, id	{}	\N	{}	{}
sale_amount_check	check	{public.sale}	{}	{}	{}	(NOT (amount > 0))	{}	\N	{}	{}
stay_room_during_excl	exclusion	{public.stay,public.stay}	{a,b}	{}	{}	((a.room = b.room) AND (a.during && b.during))	{}	\N	{}	{only,"distinct rows"}
stay_guest_fkey	foreign key	{public.stay,public.account}	{}	{guest}	{id}		{}	\N	\N	{only}
stay_room_fd	fd	{public.stay}	{}	{room}	{floor}		{}	\N	\N	{"ignore nulls"}
	rank	{public.stay}	{}	{}	{}	guest	{}	\N	{}	{}
\.
COPY public.account (id, email, seen, gone) FROM stdin;
2	Ann@example.com	2	\N
3	bob@example.com	1	\N
4	bob@example.com	1	2020-01-01
\.
COPY public.account_log (step, logged_at, relation, action, old_row, new_row, columns) FROM stdin;
1	2026-12-25 15:45:29.893413+00	public.sale	repointed	(10,1,5)	(10,2,5)	id integer, buyer integer, amount integer
2	2026-12-25 15:45:29.893413+00	public.account	deleted	(1,ann@example.com,1,)	\N	id integer, email text, seen integer, gone date
\.
COPY public.sale (id, buyer, amount) FROM stdin;
11	2	6
12	3	-7
10	2	5
\.
COPY public.stay (room, during, guest, floor) FROM stdin;
1	[1,5)	2	1
1	[4,6)	3	\N
2	[1,2)	9	2
\.
ALTER TABLE ONLY public.account
    ADD CONSTRAINT account_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.sale
    ADD CONSTRAINT sale_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.sale
    ADD CONSTRAINT sale_buyer_fkey FOREIGN KEY (buyer) REFERENCES public.account(id);
GRANT SELECT ON TABLE public._cqa_catalog TO pg_monitor;
GRANT SELECT ON TABLE public.account TO pg_monitor;
GRANT SELECT ON TABLE public.account_log TO pg_monitor;
GRANT SELECT ON TABLE public.cqa_constraints TO pg_monitor;
GRANT SELECT ON TABLE public.cqa_preferences TO pg_monitor;
GRANT SELECT ON TABLE public.live TO pg_monitor;
GRANT SELECT ON TABLE public.proposed TO pg_monitor;
GRANT SELECT ON TABLE public.sale TO pg_monitor;
GRANT SELECT ON TABLE public.stay TO pg_monitor;
GRANT SELECT ON TABLE public.summary TO pg_monitor;
GRANT SELECT ON TABLE public.sure TO pg_monitor;
