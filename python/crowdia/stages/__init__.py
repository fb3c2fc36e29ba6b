"""One module for each stage: frames in, frames or tables out. No stage opens a named file."""
