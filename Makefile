# These targets use the active Python if it has DOLFINx. Otherwise they install one into .venv.

.PHONY: demo test test-mpi lint environment

RUN = sh .ci/with-environment

demo:
	@out=runs/demo-$$(date +%Y%m%d-%H%M%S); \
	$(RUN) mpiexec -n 2 python -m fem_robust solve heat_source --out $$out && \
	$(RUN) python -m fem_robust report $$out

test:
	@EXTRAS=examples,dev $(RUN) python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

test-mpi:
	@EXTRAS=examples,dev $(RUN) sh -ec 'for ranks in 2 3 4; do mpiexec -n $$ranks python -m pytest; done'

lint:
	@EXTRAS=examples,dev $(RUN) sh -c 'python -m ruff check && python -m ruff format --check && python -m mypy'

environment:
	@EXTRAS=examples,dev $(RUN) python -m fem_robust --version
