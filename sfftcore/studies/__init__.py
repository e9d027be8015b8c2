"""Optional measurements of the pipeline itself: injections, and the paper's comparisons."""
