"""The core, which is compiled from `cext/`. Each `.pyi` stub here describes the `.pyx` file of the same name."""
