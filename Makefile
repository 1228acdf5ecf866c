# These targets use the active environment if it has DOLFINx 0.11. Otherwise they build one in the checkout.

.PHONY: demo test test-mpi lint environment

RUN = sh .ci/with-environment
WITH_TOOLS = FEM_ROBUST_TOOLS=1 $(RUN)

demo:
	@out=runs/demo-$$(date +%Y%m%d-%H%M%S); \
	$(RUN) mpiexec -n 2 python -m fem_robust solve heat_source --out $$out && \
	$(RUN) python -m fem_robust report $$out

test:
	@$(WITH_TOOLS) python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-mpi:
	@$(WITH_TOOLS) sh -ec 'for ranks in 2 3 4; do mpiexec -n $$ranks python -m pytest; done'

lint:
	@$(WITH_TOOLS) sh -c 'python -m ruff check && python -m ruff format --check && python -m mypy'

environment:
	@$(WITH_TOOLS) python -m fem_robust --version
