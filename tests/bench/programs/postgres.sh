# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# For pgbench, PostgreSQL updates and reads a table that is eight times its buffers, in files on tmpfs.

BIN=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
ROWS=$(size 112000)
TRANSACTIONS=$(work 7500)
# Rows that are loaded together are hot together: one run of 100 in five.
HOT_ROW="(floor(random() * $((ROWS / 500)))::int * 500 + floor(random() * 100)::int)"
ANY_ROW="floor(random() * $ROWS)::int"

# The server refuses to run as root.
as_owner() {
	((EUID != 0)) || set -- setpriv --reuid nobody --regid nogroup --clear-groups "$@"
	"$@"
}

own_folder() { ((EUID != 0)) || chown nobody .; }
sql() { "$BIN"/psql -XqAt -v ON_ERROR_STOP=1 -h "$PWD" -U bench postgres; }
stop() { as_owner "$BIN"/pg_ctl -s -D data -m "$1" stop; }
abandon() { [[ ! -e data/postmaster.pid ]] || stop immediate; }
start() { as_owner "$BIN"/pg_ctl -s -D data -l log -o "-k $PWD" start; }

generate() {
	own_folder
	as_owner "$BIN"/initdb -D data -U bench -A trust --no-sync --no-locale --wal-segsize 1 >/dev/null
	cat >>data/postgresql.conf <<-END
		listen_addresses = ''
		max_connections = 10
		shared_buffers = 16MB
		min_wal_size = 8MB
		max_wal_size = 16MB
		full_page_writes = off
		fsync = off
		jit = off
	END
	start
	sql <<-END
		create table accounts (id int primary key, balance int, note text) with (fillfactor = 85);
		insert into accounts select id, 0, repeat(md5(id::text), 26) from generate_series(0, $ROWS - 1) id;
		vacuum freeze analyze accounts;
		create function serve(seed float, amount int) returns bigint language plpgsql as \$\$
		declare written int[]; asked int[];
		begin
			perform setseed(seed);
			written := array(select case when n = 1 then $ANY_ROW else $HOT_ROW end from generate_series(1, 32) n);
			asked := array(select case when n <= 2 then $ANY_ROW else $HOT_ROW end from generate_series(1, 32) n);
			update accounts set balance = balance + amount where id = any(written);
			return (select sum(balance) from accounts where id = any(asked));
		end \$\$;
	END
	stop fast
	tar cf data.tar --exclude 'data/base/[14]' data
	rm -r data log
	printf '%s\n' '\set seed random(0, 999999999) / 1e9' '\set amount random(1, 99)' \
		'select serve(:seed, :amount);' >serve.sql
}

# serve TRANSACTIONS OPTION...
serve() {
	"$BIN"/pgbench -h "$PWD" -U bench -n -M prepared -f "$INPUTS/serve.sql" --random-seed "$SEED" \
		-t "$@" postgres >report
}

load() {
	own_folder
	dd if="$INPUTS/data.tar" bs=1M iflag=nocache status=none | as_owner tar x
	start
	serve 10
}

run() { serve "$TRANSACTIONS" --log --log-prefix latency; }

finish() { echo 'select sum(balance), sum(balance::bigint * id) from accounts;' | sql; }

timing() {
	local p99_us
	p99_us=$(cut -d ' ' -f 3 latency.* | sort -n | sed -n "$(((TRANSACTIONS * 99 + 99) / 100))p")
	mawk -v count="$TRANSACTIONS" -v p99_us="$p99_us" '/^tps = / { print count, count / $3, p99_us / 1000 }' report
}
