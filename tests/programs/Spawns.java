import java.io.File;

/** Starts processes while two threads list directories. Java 11 does so by vfork, and its child allocates. */
public class Spawns {
    public static void main(String[] arguments) throws Exception {
        for (int count = 0; count < 2; count++) {
            Thread lister = new Thread(() -> {
                File directory = new File(System.getProperty("java.home"), "lib");
                int expected = directory.list().length;
                while (directory.list().length == expected) {}
                System.err.println("a listing changed");
                Runtime.getRuntime().halt(1);
            });
            lister.setDaemon(true);
            lister.start();
        }
        ProcessBuilder builder = new ProcessBuilder("/bin/true");
        builder.environment().clear();
        for (int count = Integer.parseInt(arguments[0]); count > 0; count--) {
            int status = builder.start().waitFor();
            if (status != 0) throw new IllegalStateException("a child ended with " + status);
        }
    }
}
