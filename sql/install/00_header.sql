\echo Use "CREATE EXTENSION cqa_ext" to load this file. \quit
