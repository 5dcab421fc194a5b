// Does the steps that its arguments name, on a counter in an LMDB database.
//
// usage: lmdb FOLDER STEP...
//   read     begins to read, and prints the counter
//   write    begins to write, adds 1 to the counter, and prints it
//   commit   ends either
//   readers  prints how many readers the lock file has
//   barrier  waits for the other nodes
//   input    waits for a line
#include <lmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(call) check(call, #call)

static void check(int error, const char *call)
{
	if (error) {
		fprintf(stderr, "%s: %s\n", call, mdb_strerror(error));
		exit(1);
	}
}

static MDB_txn *begin(MDB_env *env, unsigned flags)
{
	MDB_val key = { 1, "n" }, value;
	MDB_txn *txn;
	MDB_dbi dbi;
	int counter = 0, error;

	CHECK(mdb_txn_begin(env, NULL, flags, &txn));
	CHECK(mdb_dbi_open(txn, NULL, 0, &dbi));
	error = mdb_get(txn, dbi, &key, &value);
	if (error != MDB_NOTFOUND) {
		check(error, "mdb_get");
		memcpy(&counter, value.mv_data, sizeof counter);
	}
	if (flags != MDB_RDONLY) {
		counter++;
		value = (MDB_val){ sizeof counter, &counter };
		CHECK(mdb_put(txn, dbi, &key, &value, 0));
	}
	printf("counter %d\n", counter);
	return txn;
}

int main(int argc, char **argv)
{
	MDB_txn *txn = NULL;
	MDB_envinfo info;
	MDB_env *env;

	setlinebuf(stdout);
	CHECK(mdb_env_create(&env));
	CHECK(mdb_env_open(env, argv[1], 0, 0644));
	for (int index = 2; index < argc; index++) {
		const char *step = argv[index];

		if (!strcmp(step, "read")) {
			txn = begin(env, MDB_RDONLY);
		} else if (!strcmp(step, "write")) {
			txn = begin(env, 0);
		} else if (!strcmp(step, "commit")) {
			CHECK(mdb_txn_commit(txn));
		} else if (!strcmp(step, "readers")) {
			CHECK(mdb_env_info(env, &info));
			printf("%u readers\n", info.me_numreaders);
		} else if (!strcmp(step, "barrier")) {
			if (system("cxlpod barrier"))
				return 1;
		} else if (!strcmp(step, "input")) {
			getchar();
		} else {
			fprintf(stderr, "no step %s\n", step);
			return 2;
		}
	}
	mdb_env_close(env);
	return 0;
}
