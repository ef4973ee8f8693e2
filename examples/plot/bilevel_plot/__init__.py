"""Pictures of the result files of the bilevel command."""
