\echo Use "ALTER EXTENSION cqa_ext UPDATE" to load this file. \quit

-- The catalog

-- Constraints

-- Live tables

-- Cleaning

-- Corrections
