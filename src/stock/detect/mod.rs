//! Finds the placement that explains where a live pool keeps its keys.
