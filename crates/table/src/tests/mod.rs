//! Row groups and queries, from records to answers.
