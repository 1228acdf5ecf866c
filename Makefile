# These targets use the active environment if it has DOLFINx 0.11. Otherwise they build one in the checkout.

.PHONY: demo test test-mpi lint docs environment

RUN = sh .ci/with-environment
WITH_TOOLS = FEM_ROBUST_EXTRAS=examples,dev $(RUN)

# The problem file is cut out of the README.
demo:
	@folder=runs/demo-$$(date +%Y%m%d-%H%M%S); \
	mkdir -p $$folder && \
	awk '/^```/ { inside = 0 } /^# heat.py$$/ { inside = 1 } inside' README.md > $$folder/heat.py && \
	$(RUN) mpiexec -n 2 python -m fem_robust solve $$folder/heat.py --out $$folder/run && \
	$(RUN) python -m fem_robust report $$folder/run

test:
	@$(WITH_TOOLS) python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m "not thorough"

test-mpi:
	@$(WITH_TOOLS) sh -ec 'for ranks in 2 3 4; do mpiexec -n $$ranks python -m pytest; done'
	@$(WITH_TOOLS) python -m pytest -m "thorough and not parallel"

lint:
	@$(WITH_TOOLS) sh -c 'python -m ruff check && python -m ruff format --check && python -m mypy'

# The theme would warn about MkDocs 2, which the requirements exclude.
docs:
	@FEM_ROBUST_EXTRAS=docs NO_MKDOCS_2_WARNING=1 $(RUN) python -m mkdocs build
	@echo "Open site/index.html. Its search needs a server: python3 -m http.server --bind 127.0.0.1 --directory site"

environment:
	@$(WITH_TOOLS) python -m fem_robust --version
